package idempotency_test

import (
	"cmp"
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testdb"
)

// importing begins a transaction that has taken more keys than it may have locks.
func importing(t *testing.T, db *testdb.DB, op *idempotency.Atomic[string, testdb.Tx], prefix string) (tx testdb.OwnTx, allowance int) {
	t.Helper()
	allowance, tx = db.Int(t, `SELECT current_setting('max_locks_per_transaction')::integer`), db.Begin(t)
	for i := range allowance + 10 {
		key := fmt.Sprint(prefix, i)
		require.NoError(t, second(op.DoTx(t.Context(), tx.Tx, request(key), order(key, nil))))
	}
	return tx, allowance
}

func TestOneTransactionTakesAnyNumberOfKeysWithinItsShareOfLocks(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		op := withOrders(t, db, idempotency.Config{LockTime: testdb.Patience})
		for _, prefix := range []string{"first", "the connection's next"} {
			tx, allowance := importing(t, db, op, prefix)
			var locks int
			require.NoError(t, tx.Get(t.Context(), &locks, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()`))
			assert.Equal(t, allowance, locks)
			require.NoError(t, tx.Commit(t.Context()))
		}
	}, testdb.Pgx, testdb.SQL, testdb.PgxBouncer)
}

func TestAKeyWithNoLockStillTakesEffectOnce(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		op, ctx := withOrders(t, db, idempotency.Config{LockTime: testdb.Patience}), t.Context()
		tx, _ := importing(t, db, op, "bulk")
		first := result{Value: "first", Replayed: true}

		// The import is overtaken while its work runs.
		res, err := op.DoTx(ctx, tx.Tx, request("a"), func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
			return "second", nil, cmp.Or(insert(ctx, tx, "twice"), second(op.Do(t.Context(), request("a"), answering("first"))))
		})
		require.NoError(t, err)
		assert.Equal(t, first, res)

		// The import overtakes.
		res, err = op.Do(ctx, request("b"), func(ctx context.Context, own testdb.Tx) (string, []onceward.Message, error) {
			return "second", nil, cmp.Or(insert(ctx, own, "twice over"), second(op.DoTx(t.Context(), tx.Tx, request("b"), answering("first"))), tx.Commit(ctx))
		})
		require.NoError(t, err)
		assert.Equal(t, first, res)
		assert.Zero(t, db.Int(t, `SELECT count(*) FROM {orders} WHERE id LIKE 'twice%'`))
	})
}

func answering(value string) idempotency.Work[string, testdb.Tx] {
	return func(context.Context, testdb.Tx) (string, []onceward.Message, error) { return value, nil, nil }
}
