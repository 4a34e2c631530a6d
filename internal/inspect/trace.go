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
	mostCorrelations = 20
	mostSagas        = 20
	mostRows         = 200 // from one table, for one correlation id or saga
)

// LongestID is the most that Limits.NameBytes can be, in any process.
const LongestID = 800

// limit is one more than a trace holds, to show whether there was more.
const limit = mostRows + 1

// Trace returns what happened to an idempotency key, a correlation id, a message
// id, or a saga's id or key, or the part of that key before a slash. If the
// tables keep nothing of it, the error matches onceward.ErrNotFound.
func (in *Inspector) Trace(ctx context.Context, id string) (Trace, error) {
	if err := check.Name("the id to trace", id, LongestID); err != nil {
		return Trace{}, err
	}
	t := &tracer{
		Inspector: in, messages: map[string]*message{},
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
	sagas    []string
}

// findCorrelations returns id, and the correlation ids behind it as an idempotency
// key, a message id or a saga's name.
func (t *tracer) findCorrelations(ctx context.Context, id string) (correlations []string, err error) {
	correlations = []string{id}
	follow := func() func(string) {
		return capped(t, func(correlation string) { t.note(&correlations, correlation, mostCorrelations) })
	}
	// Each is one lookup in an index.
	err = t.Core.QueryIndexed(ctx,
		t.sagaRows.Named(id, limit, func(s sagadb.Named) {
			t.note(&t.sagas, s.ID, mostSagas)
			t.note(&correlations, s.CorrelationID, mostCorrelations)
		}),
		t.requestRows.Correlations(id, limit, follow()),
		t.markRows.Correlations(id, limit, follow()),
		t.outboxRows.HeldCorrelations(id, limit, follow()),
		t.lagRows.Trace(id, limit, capped(t, func(m lagdb.Traced) { t.note(&correlations, m.CorrelationID, mostCorrelations) })),
		t.sagaRows.Correlations(id, limit, follow()))
	if err == nil && len(correlations) == 1 {
		err = t.Core.Query(ctx, t.outboxRows.UntriedCorrelations(id, limit, follow()))
	}
	return correlations, err
}

func (t *tracer) trace(ctx context.Context, id string) error {
	correlations, err := t.findCorrelations(ctx, id)
	if err != nil {
		return err
	}
	// The untried come first, so that a message on the move is seen at least once.
	if err := t.Core.Query(ctx, t.outboxRows.TraceUntried(id, correlations, limit, capped(t, t.addStored))); err != nil {
		return err
	}
	// What was asked for is read by its own id, since it may have no correlation
	// id, or one with more rows than a trace holds.
	ops := []storage.Op{
		t.outboxRows.TraceHeld(id, limit, capped(t, t.addStored)),
		t.markRows.Trace(id, limit, capped(t, t.addMark)),
		t.lagRows.Trace(id, limit, capped(t, t.addTimed)),
		t.barrierRows.TraceBySaga(id, limit, capped(t, t.tellBarrier)),
	}
	for _, correlation := range correlations {
		ops = append(ops,
			t.requestRows.TraceByCorrelation(correlation, limit, capped(t, t.tellRequest)),
			t.outboxRows.TraceHeldByCorrelation(correlation, limit, capped(t, t.addStored)),
			t.markRows.TraceByCorrelation(correlation, limit, capped(t, t.addMark)),
			t.lagRows.TraceByCorrelation(correlation, limit, capped(t, t.addTimed)),
			t.barrierRows.TraceByCorrelation(correlation, limit, capped(t, t.tellBarrier)),
			t.sagaRows.StartedBy(correlation, limit, capped(t, t.addSaga)),
			t.sagaRows.TouchedBy(correlation, limit, capped(t, t.addSaga)))
	}
	if err := t.Core.QueryIndexed(ctx, ops...); err != nil {
		return err
	}
	if err := t.tellMessages(ctx); err != nil {
		return err
	}
	if err := t.tellSagas(ctx); err != nil {
		return err
	}
	if len(t.result.Entries) == 0 {
		return onceward.ErrNotFound
	}
	t.result.CorrelationIDs = slices.DeleteFunc(correlations, func(correlation string) bool {
		return !slices.ContainsFunc(t.result.Entries, func(e Entry) bool { return e.CorrelationID == correlation })
	})
	t.result.sort()
	return nil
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

// note adds a new value to a list of at most so many.
func (t *tracer) note(list *[]string, value string, most int) {
	switch {
	case value == "" || slices.Contains(*list, value):
	case len(*list) == most:
		t.result.Truncated = true
	default:
		*list = append(*list, value)
	}
}

func (t *tracer) tell(e Entry) { t.result.Entries = append(t.result.Entries, e) }

func (t *tracer) tellRequest(r idempotencydb.Traced) {
	t.tell(Entry{
		At: r.CreatedAt, Kind: KindRequest, Name: r.Operation, State: r.State, Error: storederr.Decode(r.Failure).Error(),
		Key: r.Key, Scope: r.Scope, CorrelationID: r.CorrelationID,
	})
}
