package idempotency_test

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// lastLocks is how many more locks an import may take.
const lastLocks = 5

// importing begins a transaction that has taken more keys than it may have locks.
// All but the last of its locks are only counted, to spare the shared server.
func importing(t *testing.T, db *testdb.DB, op *idempotency.Atomic[string, testdb.Tx], prefix string) testdb.OwnTx {
	t.Helper()
	tx := db.Begin(t)
	require.NoError(t, tx.Exec(t.Context(), `SELECT set_config('onceward.locks',
		(current_setting('max_locks_per_transaction')::bigint * current_setting('max_connections')::bigint / 8 - $1::bigint)::text, true)`, lastLocks))
	for i := range 2 * lastLocks {
		key := fmt.Sprint(prefix, i)
		require.NoError(t, second(op.DoTx(t.Context(), tx.Tx, request(key), order(key, nil))))
	}
	return tx
}

func TestOneTransactionTakesAnyNumberOfKeysWithinItsShareOfLocks(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		tx := importing(t, db, withOrders(t, db, idempotency.Config{LockTime: testdb.Patience}), "bulk")
		var locks int
		require.NoError(t, tx.Get(t.Context(), &locks, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()`))
		assert.Equal(t, lastLocks, locks)
		require.NoError(t, tx.Commit(t.Context()))
		requireRows(t, db, 2*lastLocks, 2*lastLocks, 2*lastLocks)
	}, testdb.Pgx, testdb.SQL, testdb.PgxBouncer)
}

func TestAKeyWithNoLockCostsNoCallerItsTransaction(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{LockTime: testdb.Patience}), t.Context()
		bulk, other := importing(t, db, op, "bulk"), db.Begin(t)
		require.NoError(t, other.Exec(ctx, `SET LOCAL lock_timeout = '42s'`))
		require.NoError(t, second(op.DoTx(ctx, other.Tx, request("locked"), answering("other"))))

		_, err := op.DoTx(ctx, bulk.Tx, request("locked"), func(context.Context, testdb.Tx) (string, []onceward.Message, error) {
			t.Error("the work ran")
			return "", nil, nil
		})
		require.ErrorIs(t, err, idempotency.ErrInProgress)
		_, err = op.DoTx(ctx, other.Tx, request(fmt.Sprint("bulk", lastLocks)), order("twice", nil))
		require.ErrorIs(t, err, idempotency.ErrInProgress)

		var bound string
		require.NoError(t, other.Get(ctx, &bound, `SELECT current_setting('lock_timeout')`))
		assert.Equal(t, "42s", bound)
		require.NoError(t, cmp.Or(bulk.Commit(ctx), other.Commit(ctx)))
		requireRows(t, db, 2*lastLocks, 2*lastLocks, 2*lastLocks+1)
	}, testdb.Pgx, testdb.SQL, testdb.Backend{Name: "repeatable read", Driver: "pgx", Isolation: "repeatable read"})
}

func TestAKeyWithNoLockStillTakesEffectOnce(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{LockTime: testdb.Patience}), t.Context()
		tx := importing(t, db, op, "bulk")
		first := result{Value: "first", Replayed: true}

		// The import is overtaken while its work runs.
		res, err := op.DoTx(ctx, tx.Tx, request("a"), func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
			return "second", nil, cmp.Or(insert(ctx, tx, "twice"), second(op.Do(t.Context(), request("a"), answering("first"))))
		})
		require.NoError(t, err)
		assert.Equal(t, first, res)

		// The import commits while a duplicate's work runs.
		require.NoError(t, second(op.DoTx(ctx, tx.Tx, request("b"), answering("first"))))
		committed := sync.OnceValue(func() error { return tx.Commit(ctx) })
		res, err = op.Do(ctx, request("b"), func(ctx context.Context, own testdb.Tx) (string, []onceward.Message, error) {
			return "second", nil, cmp.Or(insert(ctx, own, "twice over"), committed())
		})
		require.NoError(t, err)
		assert.Equal(t, first, res)
		assert.Zero(t, db.Int(t, `SELECT count(*) FROM {orders} WHERE id LIKE 'twice%'`))
	})
}

func answering(value string) idempotency.Work[string, testdb.Tx] {
	return func(context.Context, testdb.Tx) (string, []onceward.Message, error) { return value, nil, nil }
}
