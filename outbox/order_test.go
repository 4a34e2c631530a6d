package outbox_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

// hang blocks the message with this id until the returned function is called.
func hang(id string) (decide onceward.Handler, began <-chan struct{}, release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	enter := sync.OnceFunc(func() { close(entered) })
	return func(ctx context.Context, m onceward.Message) error {
		if m.ID != id {
			return nil
		}
		enter()
		select {
		case <-released:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}, entered, func() { close(released) }
}

// crowd puts n messages with one key in the outbox. SQL is far quicker at it
// than the race detector lets Go be.
func crowd(t *testing.T, db *testdb.DB, behind string, n int) {
	t.Helper()
	db.Exec(t, `WITH RECURSIVE numbers (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM numbers WHERE i < CAST($2 AS bigint))
		INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload)
		SELECT created_at, shard, CAST(i AS text), topic, key, correlation_id, envelope, payload
		FROM numbers, {outbox} WHERE id = $1 ORDER BY numbers.i`, behind, n)
}

func TestOrder(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "a lower seq that commits late is delivered, before its successors", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{PollInterval: time.Millisecond})
			slow := db.Begin(t)
			require.NoError(t, outbox.New(db.Store).Enqueue(t.Context(), slow.Tx, message("late", "k")))
			for i := range 5 { // enough rounds for the floor to rise, if it wrongly could
				enqueue(t, db, message(fmt.Sprint(i), "other"))
				awaitEmpty(t, db)
			}
			require.NoError(t, slow.Commit(t.Context()))
			enqueue(t, db, message("next", "k"))
			assert.Equal(t, []string{"late", "next"}, firstByKey(got.await(t, 7))["k"])
		}},
		{name: "delivery goes on while an unrelated transaction stays open", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			db.Exec(t, `CREATE TABLE {other} (n integer)`)
			require.NoError(t, db.Begin(t).Exec(t.Context(), `INSERT INTO {other} VALUES (1)`))
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})
			for i := range 3 {
				enqueue(t, db, spread(fmt.Sprint(i, "-"), 100, 10)...)
				got.await(t, 100*(i+1))
			}
		}},
		{name: "a failing message holds back only its own key, with two relays", on: testdb.EachSetting, test: func(t *testing.T, db *testdb.DB) {
			var fixed atomic.Bool
			got := newSink(func(_ context.Context, m onceward.Message) error {
				if m.ID == "a" && !fixed.Load() {
					return errRejected
				}
				return nil
			})
			startRelays(t, db, 2, got, outbox.RelayConfig{Backoff: quickly, MaxAttempts: 1 << 30, LeaseTime: time.Hour})
			enqueue(t, db, message("a", "k"), message("b", "k"), message("c", "other"))
			db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_held} WHERE attempts > 2`)
			enqueue(t, db, message("b2", "k"), message("d", "other"))
			db.AwaitInt(t, 2, `SELECT count(*) FROM {outbox}`)
			assert.Equal(t, map[string][]string{"other": {"c", "d"}}, firstByKey(got.await(t, 2)))

			fixed.Store(true)
			awaitEmpty(t, db)
			assert.Equal(t, []string{"a", "b", "b2"}, firstByKey(got.await(t, 5))["k"])
		}},
		{name: "other keys flow past a hanging publish with a full window behind it", test: func(t *testing.T, db *testdb.DB) {
			const behind = 5000
			decide, began, release := hang("head")
			got := newSink(decide)
			enqueue(t, db, message("head", "k"))
			crowd(t, db, "head", behind)
			enqueue(t, db, message("other", "other"))
			startRelay(t, db, got, outbox.RelayConfig{PublishTimeout: time.Hour, LeaseTime: time.Hour})
			testdb.Receive(t, began)
			assert.Equal(t, []string{"other"}, idsOf(got.await(t, 1)))

			enqueue(t, db, message("tail", "k"))
			release()
			want := []string{"other", "head"}
			for i := range behind {
				want = append(want, fmt.Sprint(i+1))
			}
			assert.Equal(t, append(want, "tail"), idsOf(got.await(t, behind+3)))
		}},
		{name: "a late commit keeps its place in a key that was left out for crowding", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			slow := db.Begin(t)
			require.NoError(t, outbox.New(db.Store).Enqueue(t.Context(), slow.Tx, message("late", "k")))
			decide, _, release := hang("head")
			got := newSink(decide)
			enqueue(t, db, message("head", "k"))
			crowd(t, db, "head", 4200)
			enqueue(t, db, message("other", "other"))
			startRelay(t, db, got, outbox.RelayConfig{PublishTimeout: time.Hour, PollInterval: time.Millisecond})
			got.await(t, 1)
			require.NoError(t, slow.Commit(t.Context()))
			enqueue(t, db, message("next", "k"))
			for i := range 5 { // rounds for the floor to rise
				enqueue(t, db, message(fmt.Sprint("other", i), "other"))
				db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox} WHERE key = 'other'`)
			}
			release()
			order := idsOf(got.await(t, 4209))
			assert.Less(t, slices.Index(order, "late"), slices.Index(order, "next"))
		}},
		{name: "other keys flow past 100,000 blocked messages", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(func(_ context.Context, m onceward.Message) error {
				if m.ID == "head" {
					return onceward.Permanent(errRejected)
				}
				return nil
			})
			enqueue(t, db, message("head", "k"))
			crowd(t, db, "head", 100_000)
			others := spread("other", 500, 50)
			enqueue(t, db, others...)
			startRelay(t, db, got, outbox.RelayConfig{})
			assert.Equal(t, firstByKey(others), firstByKey(got.await(t, len(others))))
			db.AwaitInt(t, 100_000, `SELECT count(*) FROM {outbox}`)
		}},
		{name: "relays share the work, and publish nothing twice as they come and go", test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			var busy [3]atomic.Bool
			var sent []onceward.Message
			send := func() {
				batch := spread(fmt.Sprint(len(sent), "-"), 64, 64)
				for i := range batch {
					batch[i].Key = fmt.Sprint(i)
				}
				enqueue(t, db, batch...)
				got.await(t, len(sent)) // one batch is always in flight
				sent = append(sent, batch...)
			}
			start := func(i int) (stop func()) {
				return startRelay(t, db.Reopen(t, quiet), onceward.Handler(func(ctx context.Context, m onceward.Message) error {
					busy[i].Store(true)
					return got.Publish(ctx, m)
				}), outbox.RelayConfig{LeaseTime: time.Hour})
			}

			stopFirst := start(0)
			db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_relays}`)
			first := testdb.Column[string](t, db, `SELECT owner FROM {outbox_relays}`)[0]
			start(1)
			start(2)
			testdb.Repeat(t, "every relay gets a share", func() bool {
				send()
				return busy[0].Load() && busy[1].Load() && busy[2].Load()
			})
			stopFirst()
			db.Exec(t, `DELETE FROM {outbox_relays} WHERE owner = $1`, first) // if it had no time to, it left its row to expire
			send()
			awaitEmpty(t, db)
			assert.Len(t, got.await(t, len(sent)), len(sent))
			assert.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))
		}},
	})
}

// Writers that lock a row per key race relays that meet every kind of failure.
func TestOrderHoldsUnderRandomFailures(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) { orderUnderRandomFailures(t, db, seed) })
		})
	}
}

func orderUnderRandomFailures(t *testing.T, db *testdb.DB, seed uint64) {
	const writers, rounds, keys = 4, 30, 6
	db.Exec(t, `CREATE TABLE {counters} (key text PRIMARY KEY, n integer NOT NULL)`)
	var mu sync.Mutex
	faults := rand.New(rand.NewPCG(seed, 0))
	outcomes := []error{errRejected, onceward.Unavailable(errRejected), onceward.RetryAfter(0, errRejected), nil, nil, nil, nil, nil}
	got := newSink(func(context.Context, onceward.Message) error {
		mu.Lock()
		defer mu.Unlock()
		return outcomes[faults.IntN(len(outcomes))]
	})
	cfg := outbox.RelayConfig{Backoff: quickly, MaxAttempts: 1 << 30, PollInterval: 5 * time.Millisecond, LeaseTime: 10 * time.Second}
	startRelay(t, db.Reopen(t, quiet), got, cfg)
	stop := startRelay(t, db.Reopen(t, quiet), got, cfg)

	var wg sync.WaitGroup
	for w := range uint64(writers) {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(seed, w+1))
			for range rounds {
				key, rollBack := fmt.Sprint(random.IntN(keys)), random.IntN(5) == 0
				err := db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
					var n int
					err := tx.Get(ctx, &n, `INSERT INTO {counters} AS c VALUES ($1, 1) ON CONFLICT (key) DO UPDATE SET n = c.n + 1 RETURNING n`, key)
					if err == nil {
						err = outbox.New(db.Store).Enqueue(ctx, tx, message(fmt.Sprint(key, "/", n), key))
					}
					if err == nil && rollBack {
						return errRejected
					}
					return err
				})
				assert.Equal(t, rollBack, err != nil, err)
			}
		})
	}
	got.await(t, 20)
	stop()
	wg.Wait()
	awaitEmpty(t, db)

	want := map[string][]string{}
	for _, key := range testdb.Column[string](t, db, `SELECT key FROM {counters}`) {
		for n := range db.Int(t, `SELECT n FROM {counters} WHERE key = $1`, key) {
			want[key] = append(want[key], fmt.Sprint(key, "/", n+1))
		}
	}
	assert.Equal(t, want, firstByKey(got.await(t, 0)))
}
