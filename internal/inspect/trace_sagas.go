package inspect

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

func (t *tracer) addSaga(id string) { t.note(&t.sagas, id, mostSagas) }

func (t *tracer) tellSagas(ctx context.Context) error {
	for _, id := range t.sagas {
		// One that was pruned a moment ago is no part of the trace.
		if err := t.tellSaga(ctx, id); err != nil && !errors.Is(err, onceward.ErrNotFound) {
			return err
		}
	}
	return nil
}

func (t *tracer) tellSaga(ctx context.Context, id string) error {
	s, err := t.Sagas.Get(ctx, id)
	if err != nil {
		return err
	}
	retries, err := t.SagaRetries(ctx, s)
	if err != nil {
		return err
	}
	t.tell(Entry{
		At: s.CreatedAt, Kind: KindSaga, Name: s.Kind, State: string(s.Status), Error: cmp.Or(s.Error, s.Failure),
		Retrying: retries[id].For, Key: s.Key, SagaID: id, CorrelationID: s.CorrelationID,
	})
	events, next, err := t.Sagas.History(ctx, id, onceward.Page{Limit: mostRows})
	if err != nil {
		return err
	}
	t.result.Truncated = t.result.Truncated || next != ""
	for _, e := range events {
		t.tell(Entry{
			At: e.At, Kind: KindStep, Name: e.Step, State: string(e.Kind), Error: e.Error, Took: e.Took,
			MessageID: e.MessageID, SagaID: id, CorrelationID: cmp.Or(e.CorrelationID, s.CorrelationID),
		})
	}
	return t.Core.QueryIndexed(ctx,
		t.barrierRows.TraceBySaga(id, limit, capped(t, t.tellBarrier)),
		t.sagaRows.TraceTimeouts(id, limit, capped(t, func(r sagadb.TracedTimeout) {
			t.tell(Entry{At: r.FiresAt, Kind: KindTimeout, Name: r.Name, State: "pending", SagaID: id, CorrelationID: r.CorrelationID})
		})))
}

func (t *tracer) tellBarrier(r barrierdb.Traced) {
	if !slices.ContainsFunc(t.result.Entries, func(e Entry) bool { return e.Kind == KindBarrier && e.Name == r.Participant && e.Key == r.Key }) {
		t.tell(Entry{
			At: r.CreatedAt, Kind: KindBarrier, Name: r.Participant, State: r.State, Error: storederr.Decode(r.Refusal).Error(),
			Key: r.Key, CorrelationID: r.CorrelationID,
		})
	}
}
