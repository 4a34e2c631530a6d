package inspect

import (
	"cmp"
	"context"
	"errors"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
)

const (
	startedSagasSQL = `SELECT id FROM {sagas} WHERE correlation_id = $1`
	touchedSagasSQL = `SELECT saga_id FROM {saga_history} WHERE correlation_id = $1 AND correlation_id <> ''`
	timeoutsSQL     = `SELECT fires_at, name, correlation_id FROM {saga_timeouts} WHERE saga_id = $1`
)

func (t *tracer) scanSagaID(row storage.Row) error {
	var id string
	err := row.Scan(&id)
	t.note(&t.sagas, id, mostSagas)
	return err
}

func (t *tracer) tellSagas(ctx context.Context) error {
	for _, id := range t.sagas {
		// One that was pruned a moment ago is no part of the story.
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
	t.tell(Entry{
		At: s.CreatedAt, Kind: KindSaga, Name: s.Kind, State: string(s.Status), Error: cmp.Or(s.Error, s.Failure),
		Key: s.Key, SagaID: id, CorrelationID: s.CorrelationID,
	})
	events, next, err := t.Sagas.History(ctx, id, onceward.Page{Limit: mostRows})
	if err != nil {
		return err
	}
	t.story.Truncated = t.story.Truncated || next != ""
	for _, e := range events {
		t.tell(Entry{
			At: e.At, Kind: KindStep, Name: e.Step, State: string(e.Kind), Error: e.Error, Took: e.Took,
			MessageID: e.MessageID, SagaID: id, CorrelationID: cmp.Or(e.CorrelationID, s.CorrelationID),
		})
	}
	return t.Core.Query(ctx, t.Core.UseIndexes(), t.rows(sagaBarriersSQL, id, t.scanBarrier), t.rows(timeoutsSQL, id, func(row storage.Row) error {
		e := Entry{Kind: KindTimeout, State: "pending", SagaID: id}
		err := row.Scan(storage.Time(&e.At), &e.Name, &e.CorrelationID)
		t.tell(e)
		return err
	}))
}
