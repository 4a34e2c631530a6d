package withnats_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/recipes/withnats"
	"github.com/onceward/onceward/store"
)

// fixture is a relay that publishes to a server, and a ledger to consume from it.
type fixture struct {
	*server
	db     *store.DB[pgx.Tx]
	pool   *pgxpool.Pool
	seen   *testdb.Recorder
	ledger *dedup.Consumer
}

func newFixture(t *testing.T, options ...nats.Option) fixture {
	t.Helper()
	t.Parallel()
	f := fixture{seen: new(testdb.Recorder)}
	f.db, f.pool = oncewardtest.Pgx(t, testenv.Postgres(t), store.Config{Observer: f.seen})
	f.server = newServer(t)
	_, err := f.pool.Exec(t.Context(), `CREATE TABLE entries (order_id text)`)
	require.NoError(t, err)
	f.ledger, err = dedup.NewConsumer(f.db, "ledger", func(ctx context.Context, tx pgx.Tx, m onceward.Message) error {
		_, err := tx.Exec(ctx, `INSERT INTO entries VALUES ($1)`, m.Key)
		return err
	}, dedup.Config{})
	require.NoError(t, err)

	destination, err := withnats.NewDestination(f.connect(t, options...))
	require.NoError(t, err)
	// A single spent attempt would park a message.
	relay, err := outbox.NewRelay(f.db, destination, outbox.RelayConfig{MaxAttempts: 1})
	require.NoError(t, err)
	oncewardtest.Run(t, relay.Run)
	return f
}

// place enqueues an order's message in a transaction that ends with outcome.
func (f fixture) place(t *testing.T, order string, outcome error) {
	t.Helper()
	require.ErrorIs(t, f.db.InTx(t.Context(), func(ctx context.Context, tx pgx.Tx) error {
		require.NoError(t, outbox.New(f.db).Enqueue(ctx, tx, onceward.Message{
			Topic: "order.placed", Key: order, Payload: []byte("\x00\xff\r\n"), Headers: map[string]string{"tenant": "café"},
		}))
		return outcome
	}), outcome)
}

func (f fixture) consume(t *testing.T, handle onceward.Handler) (stop func()) {
	t.Helper()
	conn := f.connect(t)
	return oncewardtest.Run(t, func(ctx context.Context) error { return withnats.Consume(ctx, conn, handle) })
}

func (f fixture) entries(t *testing.T) (orders []string) {
	t.Helper()
	require.NoError(t, f.pool.QueryRow(t.Context(), `SELECT array_agg(order_id) FROM entries`).Scan(&orders))
	return orders
}

func TestOnlyACommittedMessageArrivesAndItIsIntact(t *testing.T) {
	f := newFixture(t)
	f.consume(t, f.ledger.Handle)

	f.place(t, "order-1", errors.New("roll back"))
	f.place(t, "order-2", nil)

	got := f.seen.Await(t, 1, onceward.OpConsume, onceward.OutcomeDone)[0].Message
	want := oncewardtest.RequireEnqueued(t, f.db, oncewardtest.Match{}).Message
	want.CreatedAt = want.CreatedAt.UTC()
	assert.Equal(t, want, got)
	assert.Equal(t, []string{"order-2"}, f.entries(t))
	assert.Equal(t, 1, f.stored(t))
}

func TestAMessageThatAShutdownInterruptsComesAgainAndAppliesOnce(t *testing.T) {
	f := newFixture(t)
	stop := f.consume(t, func(ctx context.Context, m onceward.Message) error {
		err := f.ledger.Handle(ctx, m)
		<-ctx.Done()
		return errors.Join(err, ctx.Err())
	})
	f.place(t, "order-1", nil)
	f.seen.Await(t, 1, onceward.OpConsume, onceward.OutcomeDone)
	stop()

	again := make(chan string, 1)
	f.consume(t, func(ctx context.Context, m onceward.Message) error {
		err := f.ledger.Handle(ctx, m)
		select {
		case again <- m.Key:
		default:
		}
		return err
	})

	assert.Equal(t, "order-1", testdb.Receive(t, again))
	f.seen.Await(t, 1, onceward.OpConsume, onceward.OutcomeDuplicate)
	assert.Equal(t, []string{"order-1"}, f.entries(t))
}

func TestACrashLosesNothingAndALongOutageCostsNoAttempt(t *testing.T) {
	long := make(chan struct{}, 1)
	f := newFixture(t, nats.CustomReconnectDelay(func(tries int) time.Duration {
		if tries == 2*nats.DefaultMaxReconnect {
			long <- struct{}{}
		}
		return time.Millisecond
	}))
	f.place(t, "order-1", nil)
	oncewardtest.AwaitDelivered(t, f.db)

	f.Kill()
	testdb.Receive(t, long)
	f.place(t, "order-2", nil)
	f.seen.Await(t, 1, onceward.OpPublish, onceward.OutcomeDeferred)
	f.start(t)
	f.consume(t, f.ledger.Handle)

	oncewardtest.AwaitDelivered(t, f.db)
	f.seen.Await(t, 2, onceward.OpConsume, onceward.OutcomeDone)
	assert.ElementsMatch(t, []string{"order-1", "order-2"}, f.entries(t))
}

func TestAPublishSucceedsOnlyIfAStreamHasTheMessage(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	conn := s.connect(t)
	destination, err := withnats.NewDestination(conn)
	require.NoError(t, err)

	tests := []struct {
		name    string
		message onceward.Message
		want    error
	}{
		{"a message is stored", onceward.Message{ID: "1", Topic: "order.placed"}, nil},
		{"a repeat is accepted and not stored", onceward.Message{ID: "1", Topic: "order.placed"}, nil},
		{"a topic with no stream waits for one", onceward.Message{ID: "2", Topic: "refund.made"}, onceward.ErrUnavailable},
		{"a topic that is no subject is parked", onceward.Message{ID: "3", Topic: "order.was placed"}, onceward.ErrPermanent},
		{"too large a message is parked", onceward.Message{ID: "4", Topic: "order.placed", Payload: make([]byte, conn.MaxPayload()+1)}, onceward.ErrPermanent},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			ctx := patiently(t)
			err := destination.Publish(ctx, tt.message)
			for errors.Is(err, nats.ErrTimeout) && ctx.Err() == nil { // as a relay would
				err = destination.Publish(ctx, tt.message)
			}
			require.ErrorIs(t, err, tt.want)
			assert.Equal(t, 1, s.stored(t))
		})
	}
}

func TestHeadersTravelAsLinesOfText(t *testing.T) {
	f := newFixture(t)
	f.consume(t, f.ledger.Handle)

	f.place(t, " order\n1 ", nil)

	f.seen.Await(t, 1, onceward.OpConsume, onceward.OutcomeDone)
	assert.Equal(t, []string{"order 1"}, f.entries(t))
}
