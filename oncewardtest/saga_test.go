package oncewardtest_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestAdvanceMovesDeadlinesAndSleeps(t *testing.T) { each(t, testWaits, testWaits) }

func testWaits[Tx any](t *testing.T, db *store.DB[Tx]) {
	worker := idleWorker(db)
	sleep := saga.Sleep(func(struct{}) time.Duration { return day })
	payouts := must(saga.New(worker, "payout", []saga.Step[struct{}]{
		{Name: "cool", Do: sleep},
		{Name: "checks", Do: saga.Parallel(saga.Step[struct{}]{Name: "rest", Do: sleep})},
		{Name: "approve", Do: saga.Await[struct{}](saga.NewSignal[bool]("approval"), day, nil)},
	}, saga.Config{}))
	orders := deadline(worker)
	refusal := func(step string) string {
		return failure(func(t testing.TB) { oncewardtest.AwaitWaiting(t, db, "payout", "p-1", step) })
	}
	assert.Contains(t, refusal("cool"), "no such saga")
	must(payouts.Start(t.Context(), "p-1", struct{}{}))
	assert.Contains(t, refusal("cool"), "is a worker running?")

	oncewardtest.Run(t, worker.Run)
	for _, step := range []string{"cool", "rest", "approve"} {
		oncewardtest.AwaitWaiting(t, db, "payout", "p-1", step)
		oncewardtest.Advance(t, db, 23*time.Hour)
		oncewardtest.AwaitWaiting(t, db, "payout", "p-1", step)
		assert.Contains(t, refusal("another"), "it is ")
		oncewardtest.Advance(t, db, time.Hour)
	}
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	defer cancel()
	_, err := payouts.Wait(ctx, "p-1")
	require.ErrorIs(t, err, saga.ErrDeadline)
	assert.Contains(t, refusal("approve"), "it is undone")

	require.NoError(t, orders.Handle(ctx, onceward.Message{ID: "m-1", Topic: "order.placed", Payload: []byte(`"o-1"`)}))
	oncewardtest.AwaitWaiting(t, db, "deadline", "o-1", "")
}
