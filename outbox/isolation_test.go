package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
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

// untimed has no time-out that could free a worker, or have a relay start over.
var untimed = outbox.RelayConfig{PublishTimeout: time.Hour, LeaseTime: time.Hour, ShutdownTimeout: time.Millisecond}

// flood writes n messages of a topic, whose ids and keys are a prefix and a number
// from 1. It leaves them all in one shard, so it is for a single relay.
func flood(t *testing.T, db *testdb.DB, topic, keyPrefix string, n int) {
	t.Helper()
	db.Exec(t, `WITH RECURSIVE numbers (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM numbers WHERE i < CAST($3 AS bigint))
		INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload)
		SELECT {now}, 0, CAST($1 AS text) || i, $1, CAST($2 AS text) || i, '', $4, $4 FROM numbers ORDER BY i`, topic, keyPrefix, n, []byte{})
}

func about(topic, id, key string) onceward.Message {
	return onceward.Message{ID: id, Topic: topic, Key: key}
}

// stall holds the calls for topics that begin with "slow", until it is opened.
type stall struct {
	calls  atomic.Int32
	opened chan struct{}
}

func newStall() *stall { return &stall{opened: make(chan struct{})} }

func (s *stall) decide(ctx context.Context, m onceward.Message) error {
	if !strings.HasPrefix(m.Topic, "slow") {
		return nil
	}
	s.calls.Add(1)
	select {
	case <-s.opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *stall) await(t *testing.T, n int32) {
	t.Helper()
	require.Eventually(t, func() bool { return s.calls.Load() >= n }, testdb.Patience, time.Millisecond)
}

func TestATopicHoldsBackOnlyItself(t *testing.T) {
	runScenarios(t, []scenario{
		{name: "when it hangs, with a backlog of several windows", test: func(t *testing.T, db *testdb.DB) {
			slow := newStall()
			got := newSink(slow.decide)
			flood(t, db, "slow", "k", 17_000)
			enqueue(t, db, about("healthy", "behind the first", "k1"), about("healthy", "behind the last", "k17000"), about("healthy", "old", "a"))
			startRelay(t, db, got, untimed)
			got.await(t, 1)
			enqueue(t, db, about("healthy", "behind another", "k9000"), about("healthy", "new", "a"), about("other", "next", "a"))
			assert.Equal(t, []string{"old", "new", "next"}, idsOf(got.await(t, 3)))
			slow.await(t, 448)
			assert.EqualValues(t, 448, slow.calls.Load(), "one topic alone has all but an eighth of the workers")
		}},
		{name: "when three hang, one after another", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(newStall().decide)
			for _, topic := range []string{"slow-a", "slow-b", "slow-c"} {
				flood(t, db, topic, topic, 5000)
			}
			flood(t, db, "healthy", "k", 3000) // more than is left of the window
			startRelay(t, db, got, untimed)
			got.await(t, 3000)
		}},
		{name: "when its messages are large", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(newStall().decide)
			flood(t, db, "slow", "k", 40)
			db.Exec(t, `UPDATE {outbox} SET payload = $1`, make([]byte, 1<<20))
			enqueue(t, db, about("healthy", "a", "a"))
			startRelay(t, db, got, untimed)
			got.await(t, 1)
		}},
		{name: "when one of its messages is larger than the window", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(newStall().decide)
			flood(t, db, "slow", "k", 1)
			db.Exec(t, `UPDATE {outbox} SET payload = convert_to(repeat('x', 33 << 20), 'UTF8')`)
			enqueue(t, db, about("healthy", "a", "a"))
			startRelay(t, db, got, untimed)
			got.await(t, 1)
		}},
		{name: "when another topic's messages wait behind its own", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			got := newSink(newStall().decide)
			flood(t, db, "slow", "k", 400)
			for range 25 {
				flood(t, db, "healthy", "k", 400)
			}
			enqueue(t, db, about("healthy", "free", "a"))
			startRelay(t, db, got, untimed)
			assert.Equal(t, []string{"free"}, idsOf(got.await(t, 1)))
		}},
		{name: "and not another's retries, delays or discards", test: func(t *testing.T, db *testdb.DB) {
			slow := newStall()
			var tries sync.Map
			got := newSink(func(ctx context.Context, m onceward.Message) error {
				if _, again := tries.LoadOrStore(m.ID, true); again || m.Topic == "slow" {
					return slow.decide(ctx, m)
				}
				return map[string]error{"rejected": errRejected, "down": onceward.Unavailable(errRejected), "bad": onceward.Permanent(errRejected)}[m.ID]
			})
			flood(t, db, "slow", "k", 5000)
			cfg := untimed
			cfg.Backoff = quickly
			startRelay(t, db, got, cfg)
			slow.await(t, 448)
			sent := []onceward.Message{about("t", "rejected", "a"), about("t", "a2", "a"), about("t", "down", "b"), about("t", "b2", "b")}
			enqueue(t, db, append(sent, about("t", "bad", "c"), about("t", "c2", "c"))...)
			require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				_, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, time.Millisecond, about("t", "delayed", "d"))
				return err
			}))
			awaitParked(t, db, 1)
			require.NoError(t, outbox.NewDeadLetters(db.Store).Discard(t.Context(), "bad"))
			assert.Equal(t, firstByKey(append(sent, about("t", "c2", "c"), about("t", "delayed", "d"))), firstByKey(got.await(t, 6)))
		}},
		{name: "and a key that is unblocked beside it keeps its order", test: func(t *testing.T, db *testdb.DB) {
			slow := newStall()
			retry, retrying, release := hang("first")
			var failed atomic.Bool
			got := newSink(func(ctx context.Context, m onceward.Message) error {
				if m.ID == "first" && !failed.Swap(true) {
					return onceward.RetryAfter(0, errRejected)
				}
				return errors.Join(slow.decide(ctx, m), retry(ctx, m))
			})
			flood(t, db, "slow", "k", 5000)
			enqueue(t, db, about("t", "first", "a"))
			startRelay(t, db, got, untimed)
			testdb.Receive(t, retrying)
			enqueue(t, db, about("t", "second", "a"))
			for range 12 { // rounds for the scouts to leave it behind
				awaitReadPast(t, db)
			}
			require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				release()
				got.await(t, 13)
				return outbox.New(db.Store).Enqueue(ctx, tx, about("t", "third", "a"))
			}))
			assert.Equal(t, []string{"first", "second", "third"}, firstByKey(got.await(t, 15))["a"])
		}},
		{name: "when twenty are down, with a backlog of retries ahead of another's", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			const backlog = 30_000
			var tried atomic.Int32
			got := newSink(func(_ context.Context, m onceward.Message) error {
				if m.Topic == "healthy" {
					return nil
				}
				tried.Add(1)
				return onceward.Unavailable(errRejected)
			})
			flood(t, db, "down", "k", backlog)
			db.Exec(t, `UPDATE {outbox} SET topic = 'down' || seq / 1500`)
			flood(t, db, "healthy", "a", 1)
			db.Exec(t, `WITH gone AS (DELETE FROM {outbox} RETURNING *) INSERT INTO {outbox_held}
				SELECT *, 'retrying', true, true, 0, '', created_at, created_at FROM gone`)
			startRelay(t, db, got, untimed)
			got.await(t, 1)
			assert.Less(t, int(tried.Load()), backlog/2)
		}},
		{name: "but has both of two workers, so that one key cannot stop it", on: onPgx, test: func(t *testing.T, db *testdb.DB) {
			slow, cfg := newStall(), untimed
			cfg.Concurrency = 2
			flood(t, db, "slow", "k", 2)
			startRelay(t, db, newSink(slow.decide), cfg)
			slow.await(t, 2)
		}},
		{name: "at a cap of its own", test: func(t *testing.T, db *testdb.DB) {
			slow := newStall()
			got := newSink(slow.decide)
			flood(t, db, "slow", "k", 20)
			enqueue(t, db, about("healthy", "a", ""))
			cfg := untimed
			cfg.TopicConcurrency = map[string]int{"slow": 3}
			startRelay(t, db, got, cfg)
			slow.await(t, 3)
			db.AwaitInt(t, 20, `SELECT count(*) FROM {outbox}`)
			assert.EqualValues(t, 3, slow.calls.Load())
			close(slow.opened)
			got.await(t, 21)
		}},
		{name: "and is named in the log once it has been put off for long", test: func(t *testing.T, db *testdb.DB) {
			enqueue(t, db, message("patient", "k"))
			logged := make(warnings, 1)
			later := db.Reopen(t, logged.config())
			later.Core().Advance(time.Hour)
			startRelay(t, later, newSink(func(context.Context, onceward.Message) error { return onceward.RetryAfter(time.Hour, errRejected) }), untimed)
			assert.Regexp(t, `keeps being put off.*message_id=patient.*age=1h.*rejected`, testdb.Receive(t, logged))
		}},
	})
}

// Slow and healthy topics share keys, behind a backlog that keeps the cursor waiting.
// Calls fail in every way, and the slow topics are let go one at a time.
func TestOrderHoldsAcrossSlowAndHealthyTopics(t *testing.T) {
	t.Parallel()
	for seed, backend := range []testdb.Backend{testdb.Pgx, testdb.SQL, testdb.SQLite} {
		t.Run(backend.Name, func(t *testing.T) {
			t.Parallel()
			db, random := testdb.New(t, backend), rand.New(rand.NewPCG(uint64(seed), 1))
			const backlog, keys = 4600, 300
			flood(t, db, "slow-a", "k", backlog)
			db.Exec(t, `UPDATE {outbox} SET key = 'k' || (seq - CAST($1 AS bigint)) WHERE seq > $1`, backlog-keys/2) // some are never in the window
			sent := make([]onceward.Message, backlog)
			for i := range sent {
				sent[i] = about("slow-a", fmt.Sprint("slow-a", i+1), fmt.Sprint("k", i%(backlog-keys/2)+1))
			}

			stalls := map[string]*stall{"slow-a": newStall(), "slow-b": newStall(), "t": newStall(), "u": newStall()}
			var mu sync.Mutex
			faults := rand.New(rand.NewPCG(uint64(seed), 2))
			got := newSink(func(ctx context.Context, m onceward.Message) error {
				if err := stalls[m.Topic].decide(ctx, m); err != nil || len(m.Key) > 4 {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				return map[int]error{0: errRejected, 1: onceward.Unavailable(errRejected), 2: onceward.RetryAfter(0, errRejected)}[faults.IntN(30)]
			})
			cfg := untimed
			cfg.Backoff, cfg.MaxAttempts = quickly, 1<<30
			startRelay(t, db, got, cfg)

			for round := range 8 {
				batch := make([]onceward.Message, 100)
				for i := range batch {
					topic := []string{"slow-a", "slow-b", "t", "t", "t", "u", "u", "u"}[random.IntN(8)]
					batch[i] = about(topic, fmt.Sprint(round, "/", i), fmt.Sprint([]string{"k", "j"}[random.IntN(2)], random.IntN(keys)))
				}
				sent = append(sent, batch...)
				enqueue(t, db, batch...)
				if round == 5 {
					close(stalls["slow-b"].opened)
				}

				// Exactly those with no stalled message before them in their key are delivered.
				var free []onceward.Message
				stalled := map[string]bool{}
				for _, m := range sent {
					if stalled[m.Key] = stalled[m.Key] || m.Topic == "slow-a" || m.Topic == "slow-b" && round < 5; !stalled[m.Key] {
						free = append(free, m)
					}
				}
				require.Equal(t, firstByKey(free), firstByKey(got.await(t, len(free))))
			}
			close(stalls["slow-a"].opened)
			awaitEmpty(t, db)
			assert.Equal(t, firstByKey(sent), firstByKey(got.await(t, len(sent))))
		})
	}
}
