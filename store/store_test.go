package store_test

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

func insert(ctx context.Context, tx testdb.Tx) error {
	return tx.Exec(ctx, `INSERT INTO {things} VALUES (1)`)
}

func withThings(test func(*testing.T, *testdb.DB)) func(*testing.T, *testdb.DB) {
	return func(t *testing.T, db *testdb.DB) {
		db.Exec(t, `CREATE TABLE {things} (n integer PRIMARY KEY)`)
		test(t, db)
	}
}

func TestInTxCommitsOnlyOnSuccess(t *testing.T) {
	t.Parallel()
	errFailed := errors.New("failed")
	testdb.EachSetting(t, withThings(func(t *testing.T, db *testdb.DB) {
		for _, tt := range []struct {
			name string
			then func(cancel func()) error
			want error
			rows int
		}{
			{name: "an error rolls back", then: func(func()) error { return errFailed }, want: errFailed},
			{name: "an ended context rolls back", then: func(cancel func()) error { cancel(); return nil }, want: context.Canceled},
			{name: "success commits", then: func(func()) error { return nil }, rows: 1},
		} {
			assert.PanicsWithValue(t, "oh no", func() {
				_ = db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
					require.NoError(t, insert(ctx, tx))
					panic("oh no")
				})
			})
			ctx, cancel := context.WithCancel(t.Context())
			err := db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
				require.NoError(t, insert(ctx, tx))
				return tt.then(cancel)
			})
			cancel()
			require.ErrorIs(t, err, tt.want, tt.name)
			require.NotErrorIs(t, err, onceward.ErrUnavailable, tt.name)
			assert.Equal(t, tt.rows, db.Int(t, `SELECT count(*) FROM {things}`), tt.name)
		}
	}))
}

func TestInTxRetriesConflicts(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, withThings(func(t *testing.T, db *testdb.DB) {
		require.NoError(t, db.Store.InTx(t.Context(), insert))
		var wg sync.WaitGroup
		for _, db := range []*testdb.DB{db, db, db, db.Reopen(t, store.Config{})} {
			wg.Go(func() {
				for range 5 {
					assert.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
						var n int
						return errors.Join(tx.Get(ctx, &n, `SELECT n FROM {things}`), tx.Exec(ctx, `UPDATE {things} SET n = n + 1`))
					}))
				}
			})
		}
		wg.Wait()
		assert.Equal(t, 21, db.Int(t, `SELECT n FROM {things}`))
	}))
}

func TestInTxTellsFailuresApart(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name                 string
		then                 func(context.Context, testdb.Tx, *faultproxy.Proxy) error
		unknown, unavailable bool
		rows                 int
	}{
		{name: "a lost reply to COMMIT is an unknown outcome", unknown: true, unavailable: true, rows: 1,
			then: func(_ context.Context, _ testdb.Tx, proxy *faultproxy.Proxy) error {
				proxy.LoseCommitReply()
				return nil
			}},
		{name: "a connection lost under the callback is an outage", unavailable: true,
			then: func(ctx context.Context, tx testdb.Tx, proxy *faultproxy.Proxy) error {
				proxy.Cut()
				return errors.New(tx.Exec(ctx, `SELECT 1`).Error())
			}},
		{name: "a swallowed error fails the commit",
			then: func(ctx context.Context, tx testdb.Tx, _ *faultproxy.Proxy) error {
				_ = insert(ctx, tx)
				return nil
			}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.EachPostgres(t, withThings(func(t *testing.T, db *testdb.DB) {
				proxy := faultproxy.New(t, db.URL)
				err := db.Via(t, proxy.URL(), store.Config{}).Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
					require.NoError(t, insert(ctx, tx))
					return tt.then(ctx, tx, proxy)
				})
				require.Error(t, err)
				assert.Equal(t, tt.unknown, errors.Is(err, store.ErrCommitUnknown), err)
				assert.Equal(t, tt.unavailable, errors.Is(err, onceward.ErrUnavailable), err)
				assert.Equal(t, tt.rows, db.Int(t, `SELECT count(*) FROM {things}`))
			}))
		})
	}
}

func TestTheLibrarysReadsTakeNoPartInSerialisation(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		assert.Equal(t, []string{"read committed"}, testdb.Column[string](t, db, `SELECT current_setting('transaction_isolation')`))

		err := db.Core().Query(t.Context(), driver.Statement{SQL: `SELECT pg_terminate_backend(pg_backend_pid())`})
		require.ErrorIs(t, err, onceward.ErrUnavailable)
		require.NotErrorIs(t, err, store.ErrCommitUnknown, "a read that is cut off leaves nothing in doubt")
	},
		testdb.Backend{Name: "pgx", Driver: "pgx", Isolation: "serializable"},
		testdb.Backend{Name: "sql", Driver: "sql", Isolation: "serializable"})
}
