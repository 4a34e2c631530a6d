// Package consoleshop is a small service with a console, for the tests of its
// pages with and without a browser.
package consoleshop

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// Mount serves a console for db under /ops/.
func Mount(t *testing.T, db *testdb.DB, authorize func(*http.Request) error, cfg console.Config) http.Handler {
	t.Helper()
	c, err := console.New(db.Store, authorize, cfg)
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.Handle("/ops/", http.StripPrefix("/ops", c))
	return mux
}

// Order is the state of a checkout. No courier serves one in ISK.
type Order struct {
	Cents    int    `json:"cents"`
	Currency string `json:"currency"`
}

// Shop is a service whose ledger and refunds are broken until it is fixed.
type Shop struct {
	*testdb.DB
	Console  http.Handler // open to anyone, for changes too
	Fixed    atomic.Bool
	Slowness time.Duration // of each step, to give a picture's bars a width
	ledger   *dedup.Consumer
	Worker   *saga.Worker[testdb.Tx]
	Checkout *saga.Saga[Order, testdb.Tx]
}

// New returns a shop on db, with none of its background parts running.
func New(t *testing.T, db *testdb.DB) *Shop {
	t.Helper()
	s := &Shop{DB: db.Reopen(t, store.Config{Logger: slog.New(slog.DiscardHandler)})}
	s.Console = Mount(t, s.DB, func(*http.Request) error { return nil }, console.Config{AllowChanges: true})
	broken := func(why string) error {
		if s.Fixed.Load() {
			return nil
		}
		return onceward.Permanent(errors.New(why))
	}
	var err error
	s.ledger, err = dedup.NewConsumer(s.Store, "ledger", func(_ context.Context, _ testdb.Tx, m onceward.Message) error {
		return broken("post entry: no account for " + m.Key)
	}, dedup.Config{})
	require.NoError(t, err)

	s.Worker, err = saga.NewWorker(s.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	call := func(fn func(*Order) error) saga.Action[Order] {
		return saga.Call(func(_ context.Context, _ string, o *Order) error {
			time.Sleep(s.Slowness + rand.N(3*s.Slowness+1))
			return fn(o)
		})
	}
	fine := call(func(*Order) error { return nil })
	s.Checkout, err = saga.New(s.Worker, "checkout", []saga.Step[Order]{
		{Name: "reserve-stock", Do: fine, Undo: fine},
		{Name: "charge-card", Do: fine, Undo: call(func(*Order) error { return broken("refund: the gateway's API key has expired") })},
		{Name: "hold-slot", Do: fine, Undo: fine},
		{Name: "book-courier", Do: call(func(o *Order) error {
			if o.Currency == "ISK" {
				return onceward.Permanent(errors.New("no courier serves this address"))
			}
			return nil
		})},
		{Name: "send-receipt", Do: fine},
	}, saga.Config{})
	require.NoError(t, err)
	return s
}

// Open starts the shop's background parts. Its relay parks all but order.placed.
func (s *Shop) Open(t *testing.T) {
	t.Helper()
	relay, err := outbox.NewRelay(s.Store, onceward.Handler(func(ctx context.Context, m onceward.Message) error {
		if m.Topic != "order.placed" && !s.Fixed.Load() {
			return onceward.Permanent(errors.New("no queue takes this topic"))
		}
		return s.ledger.Handle(ctx, m)
	}), outbox.RelayConfig{})
	require.NoError(t, err)
	testdb.Start(t, relay.Run)
	testdb.Start(t, s.ledger.Run)
	testdb.Start(t, s.Worker.Run)
}

// Place makes a request that will park a message and stick a saga, and returns the saga's id.
func (s *Shop) Place(t *testing.T, key, orderID string) string {
	t.Helper()
	place, err := idempotency.NewAtomic[string](s.Store, "order.place", idempotency.Config{})
	require.NoError(t, err)
	req := idempotency.Request{Scope: "tenant-7", Key: key, Fingerprint: idempotency.FingerprintOf(orderID)}
	result, err := place.Do(t.Context(), req, func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
		id, err := s.Checkout.StartTx(ctx, tx, orderID, Order{4900, "ISK"})
		return id, []onceward.Message{{
			Topic: "order.placed", Key: orderID, Headers: map[string]string{"content-type": "application/json"},
			Payload: []byte(`{"cents":4900,"currency":"ISK","lines":[{"sku":"kettle","units":1}]}`),
		}}, err
	})
	require.NoError(t, err)
	return result.Value
}

// Enqueue commits messages to the outbox.
func (s *Shop) Enqueue(t *testing.T, messages ...onceward.Message) {
	t.Helper()
	require.NoError(t, s.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(s.Store).Enqueue(ctx, tx, messages...)
	}))
}

// Park hands m to the ledger, which parks it unless the shop is fixed.
func (s *Shop) Park(t *testing.T, m onceward.Message) {
	t.Helper()
	require.NoError(t, s.ledger.Handle(t.Context(), m))
}

// Timings writes n rows of observe/lag, made age ago. Row i took i times step.
func (s *Shop) Timings(t *testing.T, group string, n int, age, step time.Duration) {
	s.Exec(t, `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO {lag} (created_at, done_at, took, id, consumer_group, topic, correlation_id, error)
		SELECT {after CAST($2 AS bigint) - i}, {after CAST($2 AS bigint) - i + i * CAST($3 AS bigint)}, 0, $4 || CAST(i AS text), $5, 't', '', '' FROM n`,
		n, -age.Microseconds(), step.Microseconds(), age.String(), group)
}

// Counts of what a consumer has parked, of what the relay has, and of the sagas with a status.
const (
	ParkedSQL = `SELECT count(*) FROM {dedup_marks} WHERE state = 'parked'`
	HeldSQL   = `SELECT count(*) FROM {outbox_held} WHERE state = 'parked'`
	SagasSQL  = `SELECT count(*) FROM {sagas} WHERE status = $1`
)
