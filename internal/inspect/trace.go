package inspect

import (
	"context"
	"fmt"
	"slices"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/lagdb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// A trace is cut off at these sizes.
const (
	mostCorrelations = 100
	mostRows         = 200 // from one table, for one correlation id or saga

	// A round follows some correlation ids, and reads the outbox through. None begins
	// once the trace has enoughEntries.
	mostRounds    = 10
	mostInRound   = 20
	enoughEntries = 2000
)

// LongestID is the most that Limits.NameBytes can be, in any process.
const LongestID = 800

// limit is one more than a trace holds, to show whether there was more.
const limit = mostRows + 1

// Trace returns what happened to an idempotency key, a correlation id, a message
// id, or a saga's id or key, or the part of that key before a slash. It follows each
// saga to its relatives, and to every other request that reached it. If the
// tables keep nothing of it, the error matches onceward.ErrNotFound.
func (in *Inspector) Trace(ctx context.Context, id string) (Trace, error) {
	if err := check.Name("the id to trace", id, LongestID); err != nil {
		return Trace{}, err
	}
	t := &tracer{
		Inspector: in, messages: map[string]*message{}, seen: map[string]bool{}, told: map[string]bool{}, families: map[string]family{},
		timeouts:    map[string]bool{},
		requestRows: idempotencydb.New(in.Core), outboxRows: outboxdb.New(in.Core), markRows: dedupdb.New(in.Core),
		sagaRows: sagadb.New(in.Core), barrierRows: barrierdb.New(in.Core), lagRows: lagdb.New(in.Core),
	}
	if err := t.trace(ctx, id); err != nil {
		return Trace{}, fmt.Errorf("trace %.80q: %w", id, err)
	}
	return t.result, nil
}

// tracer gathers one trace.
type tracer struct {
	*Inspector
	requestRows *idempotencydb.Table
	outboxRows  outboxdb.Table
	markRows    dedupdb.Table
	sagaRows    sagadb.Table
	barrierRows barrierdb.Table
	lagRows     lagdb.Table

	result   Trace
	messages map[string]*message
	order    []*message

	// correlations is every id that was met, in that order.
	correlations []string

	// Of the sagas that were seen, those found have not been looked at yet.
	seen, told map[string]bool
	timeouts   map[string]bool // the ids of those that have rows
	found      []string
	taken      [len(mostSagas)]int
	families   map[string]family // by root
}

// follow has the trace include a correlation id.
func (t *tracer) follow(correlation string) {
	switch {
	case correlation == "" || slices.Contains(t.correlations, correlation):
	case len(t.correlations) == mostCorrelations:
		t.result.Truncated = true
	default:
		t.correlations = append(t.correlations, correlation)
	}
}

// begin follows id, and what is behind it as an idempotency key, a message id or a saga's name.
func (t *tracer) begin(ctx context.Context, id string) error {
	t.follow(id)
	// Each is one lookup in an index.
	err := t.Core.QueryIndexed(ctx,
		t.sagaRows.Named(id, limit, func(s sagadb.Named) {
			t.addSaga(s.ID)
			t.follow(s.CorrelationID)
		}),
		t.requestRows.Correlations(id, limit, capped(t, t.follow)),
		t.markRows.Correlations(id, limit, capped(t, t.follow)),
		t.outboxRows.HeldCorrelations(id, limit, capped(t, t.follow)),
		t.lagRows.Trace(id, limit, capped(t, func(m lagdb.Traced) { t.follow(m.CorrelationID) })))
	if err == nil && len(t.correlations) == 1 {
		err = t.Core.Query(ctx, t.outboxRows.UntriedCorrelations(id, limit, capped(t, t.follow)))
	}
	return err
}

func (t *tracer) trace(ctx context.Context, id string) error {
	if err := t.begin(ctx, id); err != nil {
		return err
	}
	// Sagas lead to correlation ids, and those to more sagas.
	for round, read := 0, 0; ; round++ {
		if err := t.tellSagas(ctx); err != nil {
			return err
		}
		next := t.correlations[read:min(read+mostInRound, len(t.correlations))]
		if len(next) == 0 {
			break
		}
		if round == mostRounds || round > 0 && len(t.order)+len(t.result.Entries) >= enoughEntries {
			t.result.Truncated = true
			break
		}
		if err := t.read(ctx, id, next); err != nil {
			return err
		}
		read += len(next)
	}
	if err := t.tellMessages(ctx); err != nil {
		return err
	}
	if len(t.result.Entries) == 0 {
		return onceward.ErrNotFound
	}
	t.result.CorrelationIDs = slices.DeleteFunc(t.correlations, func(correlation string) bool {
		return !slices.ContainsFunc(t.result.Entries, func(e Entry) bool { return e.CorrelationID == correlation })
	})
	t.markWithdrawn()
	t.result.sort()
	return nil
}

// read gathers the rows with some correlation ids. id is what was asked for.
func (t *tracer) read(ctx context.Context, id string, correlations []string) error {
	// The untried come first, so that a message on the move is seen at least once.
	if err := t.Core.Query(ctx, t.outboxRows.TraceUntried(id, correlations, limit, capped(t, t.addStored))); err != nil {
		return err
	}
	// What was asked for is read by its own id, since it may have no correlation
	// id, or one with more rows than a trace holds.
	ops := []storage.Op{
		t.outboxRows.TraceHeld(id, limit, capped(t, t.addStored)),
		t.lagRows.Trace(id, limit, capped(t, t.addTimed)),
		t.barrierRows.TraceBySaga(id, limit, capped(t, t.tellBarrier)),
	}
	for _, correlation := range correlations {
		ops = append(ops,
			t.requestRows.TraceByCorrelation(correlation, limit, capped(t, t.tellRequest)),
			t.outboxRows.TraceHeldByCorrelation(correlation, limit, capped(t, t.addStored)),
			t.markRows.Trace(correlation, limit, capped(t, t.addMark)),
			t.markRows.TraceByCorrelation(correlation, limit, capped(t, t.addMark)),
			t.lagRows.TraceByCorrelation(correlation, limit, capped(t, t.addTimed)),
			t.barrierRows.TraceByCorrelation(correlation, limit, capped(t, t.tellBarrier)),
			t.sagaRows.StartedBy(correlation, limit, capped(t, t.addSaga)),
			t.sagaRows.TouchedBy(correlation, limit, capped(t, t.addSaga)),
			t.sagaRows.SignalledBy(correlation, limit, capped(t, t.addSaga)))
	}
	return t.Core.QueryIndexed(ctx, ops...)
}

// capped returns each for one read. It takes at most mostRows, and notes if there were more.
func capped[Row any](t *tracer, each func(Row)) func(Row) {
	n := 0
	return func(row Row) {
		if n++; n > mostRows {
			t.result.Truncated = true
		} else {
			each(row)
		}
	}
}

func (t *tracer) tell(e Entry) { t.result.Entries = append(t.result.Entries, e) }

func (t *tracer) tellRequest(r idempotencydb.Traced) {
	t.tell(Entry{
		At: r.CreatedAt, Kind: KindRequest, Name: r.Operation, State: r.State, Error: storederr.Decode(r.Failure).Error(),
		Key: r.Key, Scope: r.Scope, CorrelationID: r.CorrelationID,
	})
}
