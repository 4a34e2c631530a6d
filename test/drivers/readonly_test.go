package drivers

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

// A setting of the session stands in for a primary that has been demoted.
func TestAReadOnlyConnectionIsDropped(t *testing.T) {
	t.Parallel()
	testenv.SkipIfPooled(t, "the setting would stay on the pooler's connection")
	const write = `DELETE FROM {outbox} WHERE false`
	// lib/pq begins with READ WRITE, which overrides the setting.
	on(t, []testdb.Backend{testdb.Pgx, testdb.SQL, bun}, func(t *testing.T, tables *testdb.DB) {
		tables.Backend.PoolSize = 2
		for _, tt := range []struct {
			name  string
			write func(context.Context, *testdb.DB) error
		}{
			{"by the library's statement", func(ctx context.Context, db *testdb.DB) error { return db.Core().Run(ctx, driver.SQL(write)) }},
			{"by a callback's statement", func(ctx context.Context, db *testdb.DB) error {
				return db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error { return tx.Raw(ctx, write) })
			}},
			{"by Enqueue in your own transaction", func(ctx context.Context, db *testdb.DB) error {
				tx := db.Begin(t)
				defer tx.Rollback(ctx) //nolint:errcheck // only the write matters
				return outbox.New(db.Store).Enqueue(ctx, tx.Tx, onceward.Message{Topic: "topic"})
			}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				db, ctx := tables.Reopen(t, store.Config{}), t.Context()
				for _, tx := range []testdb.OwnTx{db.Begin(t), db.Begin(t)} {
					require.NoError(t, tx.Raw(ctx, `SET default_transaction_read_only = on`))
					require.NoError(t, tx.Commit(ctx))
				}
				require.ErrorIs(t, tt.write(ctx, db), onceward.ErrUnavailable)
				testdb.Repeat(t, "both connections take writes", func() bool {
					time.Sleep(10 * time.Millisecond)
					if tt.write(ctx, db) != nil {
						return false
					}
					first := db.Begin(t)
					defer first.Rollback(ctx) //nolint:errcheck // as above
					return first.Raw(ctx, write) == nil && tt.write(ctx, db) == nil
				})
			})
		}
	})
}
