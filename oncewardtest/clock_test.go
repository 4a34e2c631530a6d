package oncewardtest_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// idleWorker neither polls nor renews within a test, so only a wake can move it.
func idleWorker[Tx any](db *store.DB[Tx]) *saga.Worker[Tx] {
	return must(saga.NewWorker(db, saga.WorkerConfig{PollInterval: time.Hour, LeaseTime: time.Hour}))
}

// deadline defines a process that cancels an order a day after it is placed.
func deadline[Tx any](worker *saga.Worker[Tx]) *saga.Process[struct{}] {
	type turn = saga.Turn[struct{}]
	return must(saga.NewProcess(worker, "deadline", []saga.Route[struct{}]{
		saga.StartOn("order.placed", func(id string) string { return id }, func(_ context.Context, t *turn, _ string) error {
			t.RequestTimeout("unpaid", day, nil)
			return nil
		}),
		saga.OnTimeout("unpaid", func(_ context.Context, t *turn, _ struct{}) error {
			t.Send(onceward.Message{Topic: "order.cancelled", Key: t.Key})
			t.Complete()
			return nil
		}),
	}, saga.ProcessConfig[struct{}]{}))
}

var request = idempotency.Request{Scope: "s", Key: "k", Fingerprint: idempotency.FingerprintOf("tea")}

func TestAdvanceBringsOnWhatWaitsForItsTime(t *testing.T) { each(t, testAdvance, testAdvance) }

func testAdvance[Tx any](t *testing.T, db *store.DB[Tx]) {
	worker := idleWorker(db)
	var reminders atomic.Int32
	remind := must(dedup.NewConsumer(db, "remind", func(context.Context, Tx, onceward.Message) error {
		reminders.Add(1)
		return nil
	}, dedup.Config{}))
	var router onceward.Router
	orders := deadline(worker)
	router.Handle("order.placed", orders.Handle)
	router.Handle("order.cancelled", func(context.Context, onceward.Message) error { return nil })
	router.Handle("reminder", remind.Handle)
	relay(t, db, oncewardtest.Twice(router.Publish))
	oncewardtest.Run(t, worker.Run, remind.Run)

	keys := must(idempotency.NewAtomic[int](db, "op", idempotency.Config{}))
	replayed := func() bool {
		return must(keys.Do(t.Context(), request, func(context.Context, Tx) (int, []onceward.Message, error) { return 1, nil, nil })).Replayed
	}
	replayed()
	reminder := onceward.Message{ID: "r-1", Topic: "reminder"}
	delay(t, db, day, reminder)
	enqueue(t, db, onceward.Message{Topic: "order.placed", Payload: []byte(`"o-1"`)})
	oncewardtest.AwaitDelivered(t, db)

	oncewardtest.Advance(t, db, 23*time.Hour)
	oncewardtest.AwaitDelivered(t, db)
	oncewardtest.RequireNotEnqueued(t, db, match{Topic: "order.cancelled"})
	assert.Zero(t, reminders.Load())
	assert.True(t, replayed())

	oncewardtest.Advance(t, db, time.Hour)
	oncewardtest.AwaitEnqueued(t, db, match{Topic: "order.cancelled", Key: "o-1"})
	oncewardtest.AwaitDelivered(t, db)
	assert.EqualValues(t, 1, reminders.Load())
	assert.False(t, replayed())

	oncewardtest.Advance(t, db, 31*day)
	require.Eventually(t, func() bool { return remind.Handle(t.Context(), reminder) == nil && reminders.Load() == 2 },
		30*time.Second, 10*time.Millisecond, "the consumer forgets the message")
	// Left alone, the worker would prune after a minute.
	require.Eventually(t, func() bool {
		_, _, err := orders.Get(t.Context(), "o-1")
		return errors.Is(err, onceward.ErrNotFound)
	}, 30*time.Second, 10*time.Millisecond, "the worker forgets the saga")
}

func TestAdvanceLeavesWorkUnderWayWithItsHolder(t *testing.T) { each(t, testLeases, testLeases) }

func testLeases[Tx any](t *testing.T, db *store.DB[Tx]) {
	entered, release := make(chan string, 16), make(chan struct{})
	work := func(ctx context.Context, name string) error {
		entered <- name
		select {
		case <-release:
			return nil
		case <-ctx.Done():
			return errors.New("cut short")
		}
	}
	worker := idleWorker(db)
	charge := must(saga.New(worker, "charge", []saga.Step[int]{
		{Name: "call", Do: saga.Call(func(ctx context.Context, _ string, _ *int) error { return work(ctx, "step") })},
	}, saga.Config{}))
	mail := must(dedup.NewLeasedConsumer(must(dedup.NewLeaseStore(db)), "mail",
		func(ctx context.Context, _ onceward.Message) error { return work(ctx, "consumer") }, dedup.Config{LeaseTime: time.Hour}))
	leased := must(idempotency.NewLeased[int](must(idempotency.NewLeaseStore(db)), "op", idempotency.Config{LockTime: time.Hour}))
	relay(t, db, mail.Handle)
	oncewardtest.Run(t, worker.Run, mail.Run, func(ctx context.Context) error {
		_, err := leased.Do(context.WithoutCancel(ctx), request, func(context.Context) (int, error) { return 1, work(ctx, "request") })
		return err
	})
	m := onceward.Message{ID: "m-1", Topic: "mail"}
	enqueue(t, db, m)
	must(charge.Start(t.Context(), "o-1", 0))
	for range 3 {
		testdb.Receive(t, entered)
	}

	oncewardtest.Advance(t, db, 30*day)
	assert.EqualValues(t, 1, must(observe.ReadStatus(t.Context(), db)).Relays)
	_, err := leased.Do(t.Context(), request, func(context.Context) (int, error) { return 2, nil })
	require.ErrorIs(t, err, idempotency.ErrInProgress)
	require.ErrorContains(t, mail.Handle(t.Context(), m), "another copy")

	// The worker has looked at what is due once it has run a saga that began later.
	other := must(saga.New(idleWorker(db), "charge", []saga.Step[int]{
		{Name: "call", Do: saga.Call(func(context.Context, string, *int) error { return nil })},
	}, saga.Config{}))
	must(other.Start(t.Context(), "o-2", 0))
	testdb.Receive(t, entered)
	close(release)
	must(charge.Wait(t.Context(), "o-1"))
	must(charge.Wait(t.Context(), "o-2"))
	oncewardtest.AwaitDelivered(t, db)
	assert.Empty(t, entered, "nothing ran twice")
}

func TestAdvanceRefusesToGoBack(t *testing.T) {
	t.Parallel()
	db, _ := oncewardtest.SQLite(t, store.Config{})
	assert.Contains(t, failure(func(t testing.TB) { oncewardtest.Advance(t, db, -time.Second) }), "negative")
}
