package main

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func newSagaWorker(t *testing.T, db *testdb.DB) *saga.Worker[testdb.Tx] {
	t.Helper()
	w, err := saga.NewWorker(db.Store, saga.WorkerConfig{PollInterval: 20 * time.Millisecond})
	require.NoError(t, err)
	return w
}

func TestOnlyAResumeByIDAcceptsAChildThatCannotBeUndone(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		w, answer := newSagaWorker(t, db), saga.NewSignal[bool]("answer")
		leg, err := saga.New(w, "leg", []saga.Step[int]{{Name: "settle", PointOfNoReturn: true, Do: saga.Await(answer, 0, func(_ context.Context, _ *int, paid bool) error {
			if !paid {
				return onceward.Permanent(errors.New("declined"))
			}
			return nil
		})}}, saga.Config{})
		require.NoError(t, err)
		legs := saga.Children(leg, func(int) map[string]int { return map[string]int{"paid": 0, "declined": 0} }, nil)
		batch, err := saga.New(w, "batch", []saga.Step[int]{{Name: "all", Do: saga.Parallel(saga.Step[int]{Name: "legs", Do: legs})}}, saga.Config{})
		require.NoError(t, err)
		testdb.Start(t, w.Run)
		root, err := batch.Start(t.Context(), "k", 0)
		require.NoError(t, err)
		db.AwaitInt(t, 2, `SELECT count(*) FROM {sagas} WHERE kind = 'leg' AND status = 'waiting'`)
		assert.Contains(t, o.run("saga", "cancel", "paid"), "undone only if the answer is a refusal")
		o.run("saga", "signal", "paid", "answer", "true")
		o.run("saga", "signal", "declined", "answer", "false")
		const stuck = `SELECT count(*) FROM {sagas} WHERE status = 'stuck' AND due_at IS NULL AND NOT EXISTS (SELECT 1 FROM {saga_wakes})`
		db.AwaitInt(t, 2, stuck)
		branch := decode[sagaDetail](o, "saga", "show", root+"/legs")
		assert.Equal(t, "review", branch.StuckOn)

		assert.Contains(t, o.run("saga", "resume", "--all"), "Left "+branch.ID)
		db.AwaitInt(t, 2, stuck)
		story := o.run("trace", root)
		assert.Regexp(t, `(?s)do that by hand.*saga resume `+branch.ID, story)
		assert.NotContains(t, story, "saga resume "+root)
		o.run("saga", "resume", branch.ID)
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE id = $1 AND status = 'undone'`, root)
	})
}

func TestATimeoutOrAHookThatIsPutOffForEverIsSeenAndCanBeParked(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		w, payment, later := newSagaWorker(t, db), saga.NewSignal[int]("payment"), onceward.RetryAfter(time.Hour, errors.New("the bank is closed"))
		order, err := saga.New(w, "order", []saga.Step[int]{{Name: "pay", Do: saga.Await[int](payment, 0, nil)}}, saga.Config{})
		require.NoError(t, err)
		require.NoError(t, saga.OnUnused(order, payment, func(context.Context, testdb.Tx, string, int, int) ([]onceward.Message, error) { return nil, later }))
		key := func(payload []byte) string { return string(payload) }
		tab, err := saga.NewProcess(w, "tab", []saga.Route[int]{
			saga.StartOn("open", key, func(_ context.Context, turn *saga.Turn[int], _ []byte) error {
				if turn.Key != "cancelled" {
					turn.RequestTimeout("bell", 0, 0)
				}
				return nil
			}),
			saga.On("close", key, func(_ context.Context, turn *saga.Turn[int], _ []byte) error {
				turn.CancelTimeout("bell")
				return nil
			}),
			saga.OnTimeout("bell", func(_ context.Context, turn *saga.Turn[int], _ int) error {
				if turn.Key == "withdrawn" {
					return errors.New("no bell")
				}
				return later
			}),
		}, saga.ProcessConfig[int]{
			Backoff: onceward.Backoff{Initial: time.Hour, Max: time.Hour}, OnCancel: func(context.Context, *saga.Turn[int]) error { return later },
		})
		require.NoError(t, err)
		post := func(topic, key string) {
			require.NoError(t, tab.Handle(t.Context(), onceward.Message{ID: topic + key, Topic: topic, Payload: []byte(key), Origin: onceward.Origin{CorrelationID: "for " + key}}))
		}
		_, err = order.Start(t.Context(), "unused", 0)
		require.NoError(t, errors.Join(err, order.Signal(t.Context(), "unused", payment.With("1", 1)), order.Signal(t.Context(), "unused", payment.With("2", 2))))
		for _, key := range []string{"cancelled", "ringing", "withdrawn"} {
			post("open", key)
		}
		o.run("saga", "cancel", "cancelled")
		testdb.Start(t, w.Run)
		db.AwaitInt(t, 4, `SELECT count(*) FROM {saga_timeouts} WHERE error <> '' AND owner = '' AND due_at > {after 60000000}`)
		post("close", "withdrawn")
		assert.Regexp(t, `timeout:bell +withdrawn`, o.run("trace", "withdrawn"))

		db.Exec(t, `UPDATE {saga_timeouts} SET fires_at = fires_at - {micros $1}`, time.Hour.Microseconds())
		o.exits(exitAttention, "status", "--check")
		for _, key := range []string{"unused", "cancelled", "ringing"} {
			assert.Contains(t, o.run("saga", "list", "--retrying"), key)
			assert.Regexp(t, `(?s)retrying .*the bank is closed.*saga park`, o.run("trace", key), key)
			o.run("saga", "park", key)
		}
		db.AwaitInt(t, 3, `SELECT count(*) FROM {dedup_marks} WHERE state = 'parked' AND error LIKE '%the bank is closed%'`)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {saga_timeouts}`)
		assert.Contains(t, o.run("saga", "list", "--retrying"), "No sagas")
	})
}
