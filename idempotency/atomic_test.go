package idempotency_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

func withOrders(t testing.TB, db *testdb.DB, cfg idempotency.Config) *idempotency.Atomic[string, testdb.Tx] {
	t.Helper()
	db.Exec(t, `CREATE TABLE IF NOT EXISTS {orders} (id text PRIMARY KEY)`)
	op, err := idempotency.NewAtomic[string](db.Store, "op", cfg)
	require.NoError(t, err)
	return op
}

func insert(ctx context.Context, tx testdb.Tx, id string) error {
	return tx.Exec(ctx, `INSERT INTO {orders} (id) VALUES ($1)`, id)
}

// order inserts a row, announces it, and ends with failure.
func order(id string, failure error) idempotency.Work[string, testdb.Tx] {
	return func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
		return id, []onceward.Message{{Topic: "order.placed"}}, errors.Join(insert(ctx, tx, id), failure)
	}
}

func requireRows(t *testing.T, db *testdb.DB, orders, messages, records int) {
	t.Helper()
	count := func(table string) int { return db.Int(t, `SELECT count(*) FROM `+table) }
	require.Equal(t, []int{orders, messages, records}, []int{count("{orders}"), count("{outbox}"), count("{idempotency}")},
		"orders, messages, records")
}

func TestCreateMakesOneThingForEachKey(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		withOrders(t, db, idempotency.Config{})
		snowflakes, err := ids.NewSnowflakeGenerator(1, ids.SnowflakeConfig{})
		require.NoError(t, err)
		orders, err := idempotency.NewIdempotentCreateTemplate[idempotency.IDs](db.Store, "create", "ord",
			idempotency.CreateConfig{Config: idempotency.Config{Wait: testdb.Patience}, Snowflakes: snowflakes})
		require.NoError(t, err)
		create := func(ctx context.Context, tx testdb.Tx, id idempotency.IDs) (idempotency.IDs, []onceward.Message, error) {
			return id, []onceward.Message{{Topic: "order.placed"}}, insert(ctx, tx, id.Public.String())
		}

		const keys, copies = 6, 4
		var got [keys * copies]idempotency.IDs
		together(len(got), func(i int) {
			var res idempotency.Result[idempotency.IDs]
			var err error
			if req := request(fmt.Sprint(i / copies)); i%2 == 0 {
				res, err = orders.Create(t.Context(), req, create)
			} else {
				err = db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
					res, err = orders.CreateTx(ctx, tx, req, create)
					return err
				})
			}
			assert.NoError(t, err)
			got[i] = res.Value
		})
		for i, id := range got {
			require.Equal(t, got[i-i%copies], id)
			require.Equal(t, "ord", id.Public.Prefix())
			require.Equal(t, id.ULID, id.Public.ULID())
			require.NotZero(t, id.Snowflake)
		}
		requireRows(t, db, keys, keys, keys)
		require.Equal(t, keys, db.Int(t, `SELECT count(*) FROM {idempotency} JOIN {outbox} USING (correlation_id)`))
	})
}

func TestAFailureLeavesNoneOfTheWork(t *testing.T) {
	t.Parallel()
	after := func(end func(context.Context, testdb.Tx) ([]onceward.Message, error)) idempotency.Work[string, testdb.Tx] {
		return func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
			if err := insert(ctx, tx, "undone"); err != nil {
				return "", nil, err
			}
			msgs, err := end(ctx, tx)
			return "", msgs, err
		}
	}
	failures := []struct {
		name    string
		work    idempotency.Work[string, testdb.Tx]
		records int
	}{
		{"an error", order("undone", errDeclined), 0},
		{"a final error", order("undone", onceward.Permanent(errDeclined)), 1},
		{"a failed statement", after(func(ctx context.Context, tx testdb.Tx) ([]onceward.Message, error) {
			return nil, insert(ctx, tx, "undone")
		}), 0},
		{"a failed statement marked final", after(func(ctx context.Context, tx testdb.Tx) ([]onceward.Message, error) {
			return nil, onceward.Permanent(insert(ctx, tx, "undone"))
		}), 1},
		{"a message past a limit", after(func(context.Context, testdb.Tx) ([]onceward.Message, error) {
			return []onceward.Message{{Topic: strings.Repeat("t", 300)}}, nil
		}), 0},
	}
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{}), t.Context()
		orders, records := 0, 0
		for _, f := range failures {
			_, err := op.Do(ctx, request(f.name), f.work)
			require.Error(t, err, f.name)

			tx := db.Begin(t)
			require.NoError(t, insert(ctx, tx.Tx, "before "+f.name))
			_, err = op.DoTx(ctx, tx.Tx, request(f.name+" in the caller's"), f.work)
			require.Error(t, err, f.name)
			require.Panics(t, func() {
				_, _ = op.DoTx(ctx, tx.Tx, request("panics"), after(func(context.Context, testdb.Tx) ([]onceward.Message, error) { panic("boom") }))
			})
			require.NoError(t, insert(ctx, tx.Tx, "after "+f.name))
			require.NoError(t, tx.Commit(ctx))
			orders, records = orders+2, records+2*f.records
			requireRows(t, db, orders, 0, records)
		}
	})
}

func TestTheCallersTransactionDecides(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{}), t.Context()
		tx := db.Begin(t)
		for _, replay := range []bool{false, true} {
			res, err := op.DoTx(ctx, tx.Tx, request("k"), order("a", nil))
			require.NoError(t, err)
			require.Equal(t, result{Value: "a", Replayed: replay}, res)
		}
		if db.Postgres() {
			_, err := op.Do(ctx, request("k"), order("b", nil))
			require.ErrorIs(t, err, idempotency.ErrInProgress)
		}
		require.NoError(t, tx.Rollback(ctx))
		requireRows(t, db, 0, 0, 0)
		require.NoError(t, second(op.Do(ctx, request("k"), order("b", nil))))
		requireRows(t, db, 1, 1, 1)
	})
}

func TestAnOldSnapshotDoesNotRunTheWorkAgain(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{}), t.Context()
		tx := db.Begin(t)
		require.NoError(t, tx.Get(ctx, new(int), `SELECT 1`))
		require.NoError(t, second(op.Do(ctx, request("k"), order("a", nil))))
		_, err := op.DoTx(ctx, tx.Tx, request("k"), order("a", nil))
		require.True(t, db.Core().IsConflict(err), "want a serialisation failure, got %v", err)
	},
		testdb.Backend{Name: "repeatable read", Driver: "pgx", Isolation: "repeatable read"},
		testdb.Backend{Name: "serializable", Driver: "sql", Isolation: "serializable"})
}

func TestASilentHolderLosesItsClaim(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		at := sqlPlace(t, db, false)
		k, finish := holdBriefly(t, at.start())
		do := at.start().operation(t, "op", idempotency.Config{Wait: 20 * time.Second})
		expect(t, do, k, ran)
		require.ErrorIs(t, finish("late", nil).err, idempotency.ErrLockLost)
		expect(t, do, k, replayed)
	})
}

func TestAKilledHolderLeavesNothingToWaitOut(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		at, proxy := sqlPlace(t, db, false), faultproxy.New(t, db.URL)
		_, finish := hold(t, at.open(proxy.URL(), store.Config{}).operation(t, "op", idempotency.Config{LockTime: time.Hour}), "k")
		proxy.Cut()
		expect(t, at.start().operation(t, "op", idempotency.Config{Wait: testdb.Patience}), request("k"), ran)
		require.Error(t, finish("late", nil).err)
	})
}

func TestRequestsPruneAsTheyGo(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx := t.Context()
		expired := func() int { return db.Int(t, `SELECT count(*) FROM {idempotency} WHERE operation = 'old'`) }
		db.Exec(t, `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000)
			INSERT INTO {idempotency} SELECT {now}, {after -1000000}, CAST(i AS text), 's', 'old', 'done', '', '', $1, $1 FROM n`, []byte{1})

		sent := map[string]int{}
		for form, first := range map[string]func(key string){
			"one commit": func(key string) {
				require.NoError(t, second(withOrders(t, db, idempotency.Config{}).Do(ctx, request(key), order(key, nil))))
			},
			"the caller's transaction": func(key string) {
				op := withOrders(t, db, idempotency.Config{})
				require.NoError(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
					return second(op.DoTx(ctx, tx, request(key), order(key, nil)))
				}))
			},
			"leased": func(key string) {
				expect(t, sqlPlace(t, db, true).start().operation(t, "leased", idempotency.Config{LockTime: time.Minute}), request(key), ran)
			},
		} {
			// A request gives up a sweep that is slow, and a later one tries again.
			before := expired()
			testdb.Repeat(t, form+" sweeps", func() bool {
				first(fmt.Sprint(form, sent[form]))
				sent[form]++
				return expired() != before
			})
			require.Zero(t, (before-expired())%300, form)
			require.NotZero(t, expired(), "%s swept more than a batch", form)
		}

		// Two pruners, and a writer that reuses expired keys.
		reuse, err := idempotency.NewAtomic[string](db.Store, "old", idempotency.Config{})
		require.NoError(t, err)
		together(12, func(i int) {
			if i < 2 {
				assert.NoError(t, second(idempotency.Prune(ctx, db.Store)))
				return
			}
			req := idempotency.Request{Scope: "s", Key: fmt.Sprint(i * 300), Fingerprint: idempotency.FingerprintOf()}
			assert.NoError(t, second(reuse.Do(ctx, req, order(req.Key, nil))))
		})
		require.NoError(t, second(idempotency.Prune(ctx, db.Store)))
		orders := 10 + sent["one commit"] + sent["the caller's transaction"]
		requireRows(t, db, orders, orders, orders+sent["leased"])
	})
}

func BenchmarkAtomic(b *testing.B) {
	op := withOrders(b, testdb.New(b, testdb.Backend{Driver: "pgx", PoolSize: 16}), idempotency.Config{})
	b.ReportAllocs()
	b.SetParallelism(8)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			key := ids.NewULID().String()
			assert.NoError(b, second(op.Do(b.Context(), request(key), order(key, nil))))
		}
	})
}

func TestAReplayKeepsTheDigitsOfALargeIntegerInAnUntypedField(t *testing.T) {
	t.Parallel()
	op, err := idempotency.NewAtomic[[]any](testdb.New(t, testdb.SQLite).Store, "op", idempotency.Config{})
	require.NoError(t, err)
	var res idempotency.Result[[]any]
	for range 2 {
		res, err = op.Do(t.Context(), request("k"), func(context.Context, testdb.Tx) ([]any, []onceward.Message, error) {
			return []any{int64(1<<53 + 1), 7}, nil, nil
		})
		require.NoError(t, err)
	}
	assert.Equal(t, []any{json.Number("9007199254740993"), 7.0}, res.Value)
}
