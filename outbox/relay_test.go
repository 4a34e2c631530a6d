package outbox_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func onPgx(t *testing.T, test func(*testing.T, *testdb.DB)) {
	t.Helper()
	testdb.On(t, test, testdb.Pgx)
}

func TestRelay(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "an outage longer than all retries parks nothing", test: func(t *testing.T, db *testdb.DB) {
			var events testdb.Recorder
			var up atomic.Bool
			got := newSink(func(context.Context, onceward.Message) error {
				if up.Load() {
					return nil
				}
				return onceward.Unavailable(errRejected)
			})
			sent := spread("m", 100, 10)
			enqueue(t, db, sent...)
			startRelay(t, db.Reopen(t, store.Config{Observer: &events}), got, outbox.RelayConfig{MaxAttempts: 2, Backoff: quickly})
			events.Await(t, 80, onceward.OpPublish, onceward.OutcomeDeferred)
			assert.Zero(t, db.Int(t, `SELECT count(*) FROM {outbox_held} WHERE attempts > 0 OR state = 'parked'`))
			up.Store(true)
			assert.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))
		}},
		{name: "neither an unavailable topic nor endless retries starve other messages", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(func(_ context.Context, m onceward.Message) error {
				return map[byte]error{'u': onceward.Unavailable(errRejected), 'r': onceward.RetryAfter(0, errRejected)}[m.ID[0]]
			})
			enqueue(t, db, spread("retried", 4500, 4500)...)
			enqueue(t, db, spread("unavailable", 2000, 2000)...)
			enqueue(t, db, message("healthy", ""))
			startRelay(t, db, got, outbox.RelayConfig{Concurrency: 8})
			got.await(t, 1)
		}},
		{name: "a publish that runs out of time spends no attempt", test: func(t *testing.T, db *testdb.DB) {
			var tries atomic.Int32
			got := newSink(func(ctx context.Context, _ onceward.Message) error {
				if tries.Add(1) > 2 {
					return nil
				}
				<-ctx.Done()
				return ctx.Err()
			})
			enqueue(t, db, message("a", ""))
			startRelay(t, db, got, outbox.RelayConfig{MaxAttempts: 1, Backoff: quickly, PublishTimeout: time.Millisecond})
			got.await(t, 1)
		}},
		{name: "RetryAfter sets the wait and spends no attempt", test: func(t *testing.T, db *testdb.DB) {
			var tries atomic.Int32
			got := newSink(func(context.Context, onceward.Message) error {
				if tries.Add(1) > 1 {
					return nil
				}
				return onceward.RetryAfter(time.Hour, errRejected)
			})
			enqueue(t, db, message("a", ""))
			startRelay(t, db, got, outbox.RelayConfig{MaxAttempts: 1})
			db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_held} WHERE attempts = 0 AND due_at > {after 1800000000}`)
			db.Core().Advance(2 * time.Hour)
			got.await(t, 1)
		}},
		{name: "shutdown finishes and records the calls in flight", test: func(t *testing.T, db *testdb.DB) {
			// Its last writes have a second or two each.
			testdb.Repeat(t, "a shutdown leaves no message and no relay behind", func() bool {
				db.Exec(t, `DELETE FROM {outbox}`)
				db.Exec(t, `DELETE FROM {outbox_relays}`)
				decide, began, release := hang("a")
				enqueue(t, db, message("a", ""))
				relay, err := outbox.NewRelay(db.Store, newSink(decide), outbox.RelayConfig{ShutdownTimeout: time.Hour})
				require.NoError(t, err)
				ctx, cancel := context.WithCancel(t.Context())
				done := make(chan error)
				go func() { done <- relay.Run(ctx) }()
				testdb.Receive(t, began)

				stopped := time.Now()
				cancel()
				release()
				require.NoError(t, testdb.Receive(t, done))
				left := db.Int(t, `SELECT (SELECT count(*) FROM {outbox}) + (SELECT count(*) FROM {outbox_relays})`)
				require.True(t, left == 0 || time.Since(stopped) >= time.Second, "it had time, and left %d rows", left)
				return left == 0
			})
		}},
		{name: "shutdown cuts a hanging call short, at no cost to its message", test: func(t *testing.T, db *testdb.DB) {
			decide, began, _ := hang("a")
			enqueue(t, db, message("a", ""))
			stop := startRelay(t, db, newSink(decide), outbox.RelayConfig{ShutdownTimeout: time.Millisecond, PublishTimeout: time.Hour, MaxAttempts: 1})
			testdb.Receive(t, began)
			stop()
			assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {outbox}`))
		}},
		{name: "a live relay takes over from a dead one", test: func(t *testing.T, db *testdb.DB) {
			db.Exec(t, `INSERT INTO {outbox_relays} (owner, shards, expires_at) VALUES ('dead', -1, {after 300000})`)
			enqueue(t, db, spread("m", 100, 100)...)
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{LeaseTime: time.Second})
			got.await(t, 100)
		}},
		{name: "a relay that was evicted cannot park what its successor delivers", test: func(t *testing.T, db *testdb.DB) {
			stuck, began, release := hang("a")
			enqueue(t, db, message("a", "k"), message("b", "k"))
			stop := startRelay(t, db, onceward.Handler(func(ctx context.Context, m onceward.Message) error {
				_ = stuck(ctx, m)
				return onceward.Permanent(errRejected)
			}), outbox.RelayConfig{LeaseTime: time.Hour})
			testdb.Receive(t, began)
			db.Exec(t, `UPDATE {outbox_relays} SET expires_at = {now}`)

			decide, successorBegan, successorRelease := hang("a")
			got := newSink(decide)
			startRelay(t, db.Reopen(t, quiet), got, outbox.RelayConfig{LeaseTime: time.Hour})
			testdb.Receive(t, successorBegan)
			release()
			stop()
			assert.Zero(t, db.Int(t, `SELECT count(*) FROM {outbox_held}`))
			successorRelease()
			assert.Equal(t, []string{"a", "b"}, idsOf(got.await(t, 2)))
			awaitEmpty(t, db)
		}},
		{name: "handlers that hold every connection past the lease still finish", test: func(t *testing.T, db *testdb.DB) {
			db.Backend.PoolSize = 2
			small := db.Reopen(t, quiet)
			const lease = 500 * time.Millisecond
			outlastLease := sync.OnceFunc(func() { time.Sleep(lease + lease/4) })
			got := newSink(func(ctx context.Context, _ onceward.Message) error {
				return small.Store.InTx(ctx, func(context.Context, testdb.Tx) error {
					outlastLease()
					return nil
				})
			})
			enqueue(t, db, message("a", ""), message("b", ""))
			startRelay(t, small, got, outbox.RelayConfig{LeaseTime: lease})
			awaitEmpty(t, db)
			assert.Subset(t, idsOf(got.await(t, 2)), []string{"a", "b"})
		}},
		{name: "a lost reply to the relay's commit repeats nothing", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			proxy := faultproxy.New(t, db.URL)
			decide, began, release := hang("a")
			got := newSink(decide)
			enqueue(t, db, message("a", "k"), message("b", "k"))
			startRelay(t, db.Via(t, proxy.URL(), quiet), got, outbox.RelayConfig{LeaseTime: time.Hour})
			testdb.Receive(t, began)
			lost := proxy.LoseCommitReply()
			release()
			testdb.Receive(t, lost)
			enqueue(t, db, message("c", "k"))
			awaitEmpty(t, db)
			assert.Equal(t, []string{"a", "b", "c"}, idsOf(got.await(t, 3)))
		}},
		{name: "delivery resumes after the database was away past the lease", on: testdb.EachPostgres, test: func(t *testing.T, db *testdb.DB) {
			proxy := faultproxy.New(t, db.URL)
			decide, began, _ := hang("hangs throughout")
			got := newSink(decide)
			cfg := outbox.RelayConfig{LeaseTime: time.Second, PublishTimeout: time.Hour, ShutdownTimeout: time.Millisecond}
			startRelay(t, db.Via(t, proxy.URL(), quiet), got, cfg)
			enqueue(t, db, message("a", "k"), message("hangs throughout", ""))
			testdb.Receive(t, began)
			db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox}`)
			proxy.Refuse()
			enqueue(t, db, message("b", "k"))
			db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox_relays} WHERE expires_at > {now}`)
			proxy.Restore()
			assert.Equal(t, []string{"a", "b"}, idsOf(got.await(t, 2)))
		}},
		{name: "a commit wakes a relay that would not poll for an hour", test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{PollInterval: time.Hour, LeaseTime: time.Hour})
			for i := range 2 {
				enqueue(t, db, message("", ""))
				got.await(t, i+1)
			}
			if db.Backend.Driver != "pgx" || testenv.Pooled() {
				return // only LISTEN carries a wake to another pool
			}

			// A wake that takes a second to send is dropped, so the writer goes on. It
			// stops well before the relay's sweep, which comes after a minute.
			writer := db.Reopen(t, quiet)
			for try := 0; len(got.await(t, 0)) == 2; try++ {
				require.Less(t, try, 10, "no wake came from another pool")
				enqueue(t, writer, message("", ""))
				select {
				case <-got.arrived:
				case <-time.After(2 * time.Second):
				}
			}
		}},
		{name: "polling delivers what no wake announced", test: func(t *testing.T, db *testdb.DB) {
			got := newSink(nil)
			startRelays(t, db, 1, got, outbox.RelayConfig{})
			db.Exec(t, `INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload)
				VALUES ({now}, 63, 'a', 't', '', 'a', $1, $1)`, []byte{})
			got.await(t, 1)
		}},
		{name: "a row with damaged headers is parked, and the rest flow", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			enqueue(t, db, message("bad", ""), message("good", ""))
			db.Exec(t, `UPDATE {outbox} SET envelope = $1 WHERE id = 'bad'`, []byte{1, 200})
			got := newSink(nil)
			startRelay(t, db, got, outbox.RelayConfig{})
			awaitParked(t, db, 1)
			assert.Equal(t, []string{"good"}, idsOf(got.await(t, 1)))
		}},
	})
}

func TestRelayRefuses(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t, testdb.SQLite)
	for want, cfg := range map[string]outbox.RelayConfig{
		"Concurrency is -1": {Concurrency: -1},
		"LeaseTime is -1s":  {LeaseTime: -time.Second},
		`0 for "mail"`:      {TopicConcurrency: map[string]int{"mail": 0}},
		"Backoff runs from": {Backoff: onceward.Backoff{Initial: time.Minute, Max: time.Second}},
	} {
		_, err := outbox.NewRelay(db.Store, newSink(nil), cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, want)
	}

	relay, err := outbox.NewRelay(db.Store, newSink(nil), outbox.RelayConfig{})
	require.NoError(t, err)
	require.ErrorIs(t, relay.Run(t.Context()), store.ErrNotMigrated)
	require.NoError(t, db.Store.Migrate(t.Context()))
	db.Exec(t, `INSERT INTO {migrations} VALUES (999, 999, {now})`)
	require.ErrorIs(t, relay.Run(t.Context()), store.ErrNewerSchema)
}
