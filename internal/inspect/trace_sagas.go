package inspect

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// Each class of saga has its own share of a trace, so the healthy never crowd out the stuck.
const (
	classStuck = iota
	classFailing
	classRoot
	classDescendant
)

var mostSagas = [...]int{classStuck: 20, classFailing: 20, classRoot: 20, classDescendant: 64}

func classOf(s sagadb.Brief) int {
	switch {
	case s.Status == sagadb.Stuck:
		return classStuck
	case s.Failing:
		return classFailing
	case s.Parent == "":
		return classRoot
	}
	return classDescendant
}

func (t *tracer) addSaga(id string) {
	if !t.seen[id] {
		t.seen[id], t.found = true, append(t.found, id)
	}
}

// tellSagas tells of the sagas that were found, and of their relatives, while there is room.
func (t *tracer) tellSagas(ctx context.Context) error {
	for len(t.found) > 0 {
		found := t.found
		t.found = nil
		briefs, err := t.sagaRows.Briefs(ctx, found)
		if err != nil {
			return err
		}
		classes := make(map[string]int, len(briefs))
		for _, s := range briefs {
			classes[s.ID] = classOf(s)
		}
		var chosen []string
		for _, id := range found {
			switch class, exists := classes[id]; {
			case !exists || t.told[id]:
			case t.taken[class] == mostSagas[class]:
				t.result.Truncated = true
			default:
				t.taken[class]++
				chosen = append(chosen, id)
			}
		}
		if err := t.tellWithAncestors(ctx, chosen); err != nil {
			return err
		}
	}
	return nil
}

// tellWithAncestors tells of some sagas. There is always room for their parents.
func (t *tracer) tellWithAncestors(ctx context.Context, ids []string) error {
	for len(ids) > 0 {
		rows, err := t.sagaRows.GetAll(ctx, ids)
		if err != nil {
			return err
		}
		retries, err := t.sagaRows.Retries(ctx, ids)
		if err != nil {
			return err
		}
		var parents []string
		for _, id := range ids {
			s, exists := rows[id]
			if !exists || t.told[id] {
				continue
			}
			t.told[id] = true
			// One that was pruned a moment ago is no part of the trace.
			if err := t.tellSaga(ctx, s, retries[id]); err != nil && !errors.Is(err, onceward.ErrNotFound) {
				return err
			}
			if s.Parent != "" && !t.told[s.Parent] {
				parents = append(parents, s.Parent)
			}
		}
		ids = parents
	}
	return nil
}

func (t *tracer) tellSaga(ctx context.Context, s sagadb.Instance, retry Retry) error {
	events, err := t.sagaRows.History(ctx, s.ID, 0, limit)
	if err != nil {
		return err
	}
	t.follow(s.CorrelationID)
	t.tell(Entry{
		At: s.CreatedAt, Kind: KindSaga, Name: s.Kind, State: s.Status, Error: troubleOf(s), Retrying: retry.For, Wait: waitOf(s),
		Key: s.Key, SagaID: s.ID, ParentID: s.Parent, CorrelationID: s.CorrelationID,
	})
	// The steps of children are interleaved, and have the same names.
	var whose string
	if s.Parent != "" && !s.IsBranch() {
		whose = s.Key
	}
	tellEvent := capped(t, func(e sagadb.Event) {
		t.follow(e.CorrelationID)
		t.tell(Entry{
			At: e.At, Kind: KindStep, Name: e.Step, State: e.Kind, Error: e.Error, Took: e.Took,
			Key: whose, MessageID: e.MessageID, SagaID: s.ID, CorrelationID: cmp.Or(e.CorrelationID, s.CorrelationID),
		})
	})
	for _, e := range events {
		tellEvent(e)
	}

	// A signal may have no correlation id, so its hook's mark is read by the message's id.
	var hooks []storage.Op
	err = t.Core.QueryIndexed(ctx,
		t.barrierRows.TraceBySaga(s.ID, limit, capped(t, t.tellBarrier)),
		t.sagaRows.TraceTimeouts(s.ID, limit, capped(t, func(r sagadb.TracedTimeout) { t.tellTimeout(s, r) })),
		t.sagaRows.TraceSignals(s.ID, limit, capped(t, func(r sagadb.TracedSignal) {
			e := Entry{At: r.SentAt, Kind: KindSignal, Name: r.Name, State: r.State, SignalID: r.ID, SagaID: s.ID, CorrelationID: r.CorrelationID}
			if r.State == "unused" {
				e.MessageID, hooks = r.MessageID, append(hooks, t.markRows.Trace(r.MessageID, limit, capped(t, t.addMark)))
			}
			t.follow(r.CorrelationID)
			t.tell(e)
		})))
	if err == nil {
		err = t.Core.QueryIndexed(ctx, hooks...)
	}
	if err == nil {
		err = t.addChildren(ctx, s)
	}
	return err
}

func (t *tracer) addChildren(ctx context.Context, s sagadb.Instance) (err error) {
	flow := sagadb.ParseFlow(s.Flow)
	if !flow.Forked {
		return nil
	}
	root := cmp.Or(flow.Root, s.ID)
	if t.families[root] == nil {
		t.families[root], err = t.family(ctx, root)
	}
	for _, child := range t.families[root].descendants(s.ID) {
		t.addSaga(child.ID)
	}
	return err
}

func (t *tracer) tellTimeout(s sagadb.Instance, r sagadb.TracedTimeout) {
	e := Entry{At: r.FiresAt, Kind: KindTimeout, Name: r.Name, State: "pending", SagaID: s.ID, CorrelationID: r.CorrelationID}
	if r.Hook {
		e.Kind = KindHook
	} else if sagadb.Status(s.Status).Ended() {
		e.State = "obsolete" // it can reach only the not-found hook
	}
	if t.timeouts[r.ID], e.Error = true, r.Error; r.Error != "" {
		e.State = "retrying"
	}
	t.tell(e)
}

// markWithdrawn corrects the marks of time-outs that failed, and were then withdrawn.
func (t *tracer) markWithdrawn() {
	for i, e := range t.result.Entries {
		if e.Kind == KindConsume && e.State == "retrying" && strings.HasPrefix(e.Group, "saga:") && strings.HasPrefix(e.Name, "timeout:") &&
			!t.timeouts[e.MessageID] && !t.result.Truncated {
			t.result.Entries[i].State, t.result.Entries[i].Error = "withdrawn", ""
		}
	}
}

func (t *tracer) tellBarrier(r barrierdb.Traced) {
	if !slices.ContainsFunc(t.result.Entries, func(e Entry) bool { return e.Kind == KindBarrier && e.Name == r.Participant && e.Key == r.Key }) {
		t.tell(Entry{
			At: r.CreatedAt, Kind: KindBarrier, Name: r.Participant, State: r.State, Error: storederr.Decode(r.Refusal).Error(),
			Key: r.Key, CorrelationID: r.CorrelationID,
		})
	}
}
