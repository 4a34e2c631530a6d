package limits

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	dedupredis "github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/idempotency"
	idempotencyredis "github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// keyed is a part of the library that meets new keys for as long as it runs.
type keyed struct {
	name  string
	start func(testing.TB) useKeys
}

// useKeys hands a part some new keys, and returns once it has dealt with them.
type useKeys func(keys []string)

// longKey is long enough that a few kept keys stand out from the noise in the heap.
const longKey = 800

var (
	quiet    = slog.New(slog.DiscardHandler)
	longKeys = onceward.Limits{NameBytes: longKey}
)

// keyStores opens each store, and returns the parts that work on it.
var keyStores = []struct {
	name string
	open func(testing.TB) []keyed
}{
	{"pgx", onSQL(testdb.Pgx)},
	{"sql", onSQL(testdb.SQL)},
	{"sqlite", onSQL(testdb.SQLite)},
	{"redis", onRedis(testenv.Redis)},
	{"redis cluster", onRedis(testenv.RedisCluster)},
}

func onSQL(backend testdb.Backend) func(testing.TB) []keyed {
	return func(t testing.TB) (parts []keyed) {
		db := testdb.New(t, backend)
		for _, part := range sqlParts {
			parts = append(parts, keyed{part.name, func(t testing.TB) useKeys {
				return part.start(t, db.Reopen(t, store.Config{Logger: quiet, Limits: longKeys}))
			}})
		}
		return parts
	}
}

func onRedis(url func(testing.TB) string) func(testing.TB) []keyed {
	return func(t testing.TB) []keyed {
		client, prefix := testredis.Client(t, url(t)), testenv.Name(t)+":"
		t.Cleanup(func() {
			ctx := context.Background()
			keys, err := testredis.Keys(ctx, client, prefix)
			require.NoError(t, err)
			for some := range slices.Chunk(keys, 1000) {
				pipe := client.Pipeline()
				for _, key := range some {
					pipe.Del(ctx, key)
				}
				_, err := pipe.Exec(ctx)
				require.NoError(t, err)
			}
			require.NoError(t, client.Close())
		})
		requests, err := idempotencyredis.New(client, idempotencyredis.Config{Prefix: prefix, Logger: quiet, Limits: longKeys})
		require.NoError(t, err)
		marks, err := dedupredis.New(client, dedupredis.Config{Prefix: prefix, Logger: quiet, Limits: longKeys})
		require.NoError(t, err)
		return []keyed{
			{"idempotency keys under a lease", func(t testing.TB) useKeys { return leasedKeys(t, requests) }},
			{"a leased consumer's message ids", func(t testing.TB) useKeys { return leasedMessageIDs(t, marks) }},
		}
	}
}

const blockedKeys = "a relay's blocked keys"

// cached is how many keys a part may keep, before it must keep no more.
var cached = map[string]int{blockedKeys: 4096}

var sqlParts = []struct {
	name  string
	start func(testing.TB, *testdb.DB) useKeys
}{
	{"idempotency keys in one commit", atomicKeys},
	{"idempotency keys under a lease", func(t testing.TB, db *testdb.DB) useKeys {
		leases, err := idempotency.NewLeaseStore(db.Store)
		require.NoError(t, err)
		return leasedKeys(t, leases)
	}},
	{"a consumer's message ids", func(t testing.TB, db *testdb.DB) useKeys {
		return messageIDs(t)(dedup.NewConsumer(db.Store, "single", func(context.Context, testdb.Tx, onceward.Message) error { return nil }, dedup.Config{}))
	}},
	{"a batch consumer's message ids", func(t testing.TB, db *testdb.DB) useKeys {
		return messageIDs(t)(dedup.NewBatchConsumer(db.Store, "batch", func(context.Context, testdb.Tx, []onceward.Message) error { return nil }, dedup.Config{}))
	}},
	{"a leased consumer's message ids", func(t testing.TB, db *testdb.DB) useKeys {
		leases, err := dedup.NewLeaseStore(db.Store)
		require.NoError(t, err)
		return leasedMessageIDs(t, leases)
	}},
	{"a relay's delivered keys", orderingKeys(nil)},
	{blockedKeys, orderingKeys(onceward.Permanent(errors.New("rejected")))},
	{"sagas that wait for a retry", waitingSagas},
	{"processes that wait for a time-out", waitingProcesses},
}

// eachKey shares the keys out, with a caller for each hundred and at most 16.
func eachKey(t testing.TB, use func(key string) error) useKeys {
	return func(keys []string) {
		errs := make([]error, min(16, 1+len(keys)/100))
		var callers sync.WaitGroup
		for caller := range errs {
			callers.Go(func() {
				for i := caller; i < len(keys) && errs[caller] == nil; i += len(errs) {
					errs[caller] = use(keys[i])
				}
			})
		}
		callers.Wait()
		require.NoError(t, errors.Join(errs...))
	}
}

func atomicKeys(t testing.TB, db *testdb.DB) useKeys {
	op, err := idempotency.NewAtomic[int](db.Store, "order", idempotency.Config{LockTime: time.Hour})
	require.NoError(t, err)
	return eachKey(t, func(key string) error {
		_, err := op.Do(t.Context(), request("s", key), func(context.Context, testdb.Tx) (int, []onceward.Message, error) { return 0, nil, nil })
		return err
	})
}

func leasedKeys(t testing.TB, leases *idempotency.LeaseStore) useKeys {
	op, err := idempotency.NewLeased[int](leases, "pay", idempotency.Config{LockTime: time.Hour})
	require.NoError(t, err)
	return eachKey(t, func(key string) error {
		_, err := op.Do(t.Context(), request("s", key), func(context.Context) (int, error) { return 0, nil })
		return err
	})
}

func leasedMessageIDs(t testing.TB, leases *dedup.LeaseStore) useKeys {
	return messageIDs(t)(dedup.NewLeasedConsumer(leases, "leased", func(context.Context, onceward.Message) error { return nil }, dedup.Config{LeaseTime: time.Hour}))
}

func messageIDs(t testing.TB) func(*dedup.Consumer, error) useKeys {
	return func(c *dedup.Consumer, err error) useKeys {
		require.NoError(t, err)
		testdb.Start(t, c.Run)
		return eachKey(t, func(key string) error { return c.Handle(t.Context(), onceward.Message{ID: key, Topic: "t"}) })
	}
}

// orderingKeys gives each key one message, to which the destination gives answer.
func orderingKeys(answer error) func(testing.TB, *testdb.DB) useKeys {
	return func(t testing.TB, db *testdb.DB) useKeys {
		relay, err := outbox.NewRelay(db.Store, onceward.Handler(func(context.Context, onceward.Message) error { return answer }),
			outbox.RelayConfig{LeaseTime: time.Hour})
		require.NoError(t, err)
		testdb.Start(t, relay.Run)
		return func(keys []string) {
			msgs := make([]onceward.Message, len(keys))
			for i, key := range keys {
				msgs[i] = onceward.Message{Topic: "t", Key: key}
			}
			require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				return outbox.New(db.Store).Enqueue(ctx, tx, msgs...)
			}))
			db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
		}
	}
}

func waitingSagas(t testing.TB, db *testdb.DB) useKeys {
	w, err := saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: time.Hour})
	require.NoError(t, err)
	orders, err := saga.New(w, "order", []saga.Step[int]{{Name: "ship", Do: saga.Call(func(context.Context, string, *int) error {
		return onceward.RetryAfter(48*time.Hour, errors.New("out of stock"))
	})}}, saga.Config{})
	require.NoError(t, err)
	testdb.Start(t, w.Run)
	start := eachKey(t, func(key string) error {
		_, err := orders.Start(t.Context(), key, 0)
		return err
	})
	return func(keys []string) {
		start(keys)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE kind = 'order' AND due_at < {after $1}`, (2 * time.Hour).Microseconds())
	}
}

func waitingProcesses(t testing.TB, db *testdb.DB) useKeys {
	w, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	tabs, err := saga.NewProcess(w, "tab", []saga.Route[int]{
		saga.StartOn("open", func(key []byte) string { return string(key) }, func(_ context.Context, turn *saga.Turn[int], _ []byte) error {
			turn.RequestTimeout("bell", 48*time.Hour, 0)
			return nil
		}),
		saga.OnTimeout("bell", func(context.Context, *saga.Turn[int], int) error { return nil }),
	}, saga.ProcessConfig[int]{})
	require.NoError(t, err)
	testdb.Start(t, w.Run)
	return eachKey(t, func(key string) error {
		return tabs.Handle(t.Context(), onceward.Message{ID: key, Topic: "open", Payload: []byte(key)})
	})
}
