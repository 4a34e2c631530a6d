// Package brokenshop is a small service that goes wrong in every way that an
// operator has to fix.
package brokenshop

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// Shop takes orders. Until it is fixed, each leaves a message parked by the
// relay with another pending behind it, a message parked by the group
// "shipping", and a stuck saga "checkout". The group "ledger", the barrier
// "payments" and the message-driven saga "watch" always work.
type Shop struct {
	db       *testdb.DB
	fixed    atomic.Bool
	orders   *idempotency.Atomic[string, testdb.Tx]
	checkout *saga.Saga[state, testdb.Tx]
}

type state struct{ Key string }

// Open runs a shop on db until the test ends.
func Open(t testing.TB, db *testdb.DB) *Shop {
	t.Helper()
	s := &Shop{db: db}
	refuse := func(why string) error {
		if s.fixed.Load() {
			return nil
		}
		return onceward.Permanent(errors.New(why))
	}
	var router onceward.Router
	router.Handle("mail.send", func(context.Context, onceward.Message) error { return refuse("mailbox full") })
	for group, handle := range map[string]func() error{
		"ledger": func() error { return nil }, "shipping": func() error { return refuse("no such depot") },
	} {
		c, err := dedup.NewConsumer(db.Store, group, func(context.Context, testdb.Tx, onceward.Message) error { return handle() }, dedup.Config{})
		require.NoError(t, err)
		router.Handle("order.placed", c.Handle)
		testdb.Start(t, c.Run)
	}
	router.Handle("mail.sent", func(context.Context, onceward.Message) error { return nil })

	worker, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	payments, err := saga.NewBarrier[int](db.Store, "payments", saga.BarrierConfig{})
	require.NoError(t, err)
	s.checkout, err = saga.New(worker, "checkout", []saga.Step[state]{
		{Name: "charge", PointOfNoReturn: true, Do: saga.Call(func(ctx context.Context, key string, _ *state) error {
			// Like a participant that is not passed the correlation id.
			_, err := payments.Do(onceward.WithOrigin(ctx, onceward.Origin{}), key, func(context.Context, testdb.Tx) (int, error) { return 1, nil })
			return err
		})},
		{Name: "ship", Do: saga.Call(func(context.Context, string, *state) error { return refuse("carrier suspended") })},
	}, saga.Config{})
	require.NoError(t, err)
	watch, err := saga.NewProcess(worker, "watch", []saga.Route[state]{
		saga.StartOn("order.placed", func(s state) string { return "watch-" + s.Key }, func(_ context.Context, turn *saga.Turn[state], _ state) error {
			turn.RequestTimeout("late", 1000*24*time.Hour, state{})
			return nil
		}),
		saga.OnTimeout("late", func(context.Context, *saga.Turn[state], state) error { return nil }),
	}, saga.ProcessConfig[state]{})
	require.NoError(t, err)
	router.Handle("order.placed", watch.Handle)

	s.orders, err = idempotency.NewAtomic[string](db.Store, "order.create", idempotency.Config{})
	require.NoError(t, err)
	relay, err := outbox.NewRelay(db.Store, &router, outbox.RelayConfig{})
	require.NoError(t, err)
	testdb.Start(t, relay.Run)
	testdb.Start(t, worker.Run)
	return s
}

// Order places an order, waits until all of it has gone wrong, and returns its
// checkout's id. Its correlation id is "for-KEY", that saga's key is "cart-KEY",
// and its messages are "placed-KEY", "mail-KEY" and "after-KEY".
func (s *Shop) Order(t testing.TB, key string) (sagaID string) {
	t.Helper()
	ctx := onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: "for-" + key})
	request := idempotency.Request{Scope: "customer", Key: key, Fingerprint: idempotency.FingerprintOf(key)}
	result, err := s.orders.Do(ctx, request, func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
		id, err := s.checkout.StartTx(ctx, tx, "cart-"+key, state{key})
		return id, []onceward.Message{
			{ID: "placed-" + key, Topic: "order.placed", Payload: fmt.Appendf(nil, `{"Key":%q}`, key)},
			{ID: "mail-" + key, Topic: "mail.send", Key: key},
			{ID: "after-" + key, Topic: "mail.sent", Key: key},
		}, err
	})
	require.NoError(t, err)
	s.db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE id = $1 AND status = 'stuck'`, result.Value)
	s.db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_held} WHERE id = $1 AND state = 'parked'`, "mail-"+key)
	s.db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox} WHERE id = $1`, "placed-"+key)
	return result.Value
}

// Fix makes every later try succeed.
func (s *Shop) Fix() { s.fixed.Store(true) }

// Park has a consumer group park the messages with an error, or the relay if
// group is empty. No other relay may be running.
func Park(t testing.TB, db *testdb.DB, group, why string, msgs ...onceward.Message) {
	t.Helper()
	refusal := onceward.Permanent(errors.New(why))
	if group != "" {
		c, err := dedup.NewConsumer(db.Store, group, func(context.Context, testdb.Tx, onceward.Message) error { return refusal }, dedup.Config{})
		require.NoError(t, err)
		for _, m := range msgs {
			require.NoError(t, c.Handle(t.Context(), m))
		}
		return
	}
	Enqueue(t, db, msgs...)
	relay, err := outbox.NewRelay(db.Store, onceward.Handler(func(context.Context, onceward.Message) error { return refusal }), outbox.RelayConfig{})
	require.NoError(t, err)
	defer testdb.Start(t, relay.Run)()
	db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
}

// Enqueue commits messages to the outbox.
func Enqueue(t testing.TB, db *testdb.DB, msgs ...onceward.Message) {
	t.Helper()
	require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error { return outbox.New(db.Store).Enqueue(ctx, tx, msgs...) }))
}

// Messages returns n messages whose ids are the topic, a dash and a number from 0.
func Messages(topic string, n int) []onceward.Message {
	msgs := make([]onceward.Message, n)
	for i := range msgs {
		msgs[i] = onceward.Message{ID: fmt.Sprint(topic, "-", i), Topic: topic}
	}
	return msgs
}
