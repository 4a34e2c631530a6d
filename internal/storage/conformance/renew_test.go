package conformance

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// leased is a table whose leases are renewed together.
type leased struct {
	table, name, end string // the table, and its columns
	claim            func(ctx context.Context, core *storage.Core, name string) error
	renew            func(ctx context.Context, core *storage.Core, name, owner string) (bool, error)
}

var leasedTables = []leased{
	{"{sagas}", "id", "due_at", func(ctx context.Context, core *storage.Core, name string) error {
		c := instance(name)
		c.ID, c.Owner, c.Due = name, "owner", time.Hour
		return core.Run(ctx, sagadb.New(core).InsertLatest(c, ""))
	}, func(ctx context.Context, core *storage.Core, name, owner string) (bool, error) {
		r, err := sagadb.New(core).Renew(ctx, name, owner, forever)
		return r.Held, err
	}},
	{"{idempotency}", "key", "expires_at", func(ctx context.Context, core *storage.Core, name string) error {
		_, err := idempotencydb.New(core).Claim(ctx, record(name, "owner", idempotencydb.Running), time.Hour)
		return err
	}, func(ctx context.Context, core *storage.Core, name, owner string) (bool, error) {
		return idempotencydb.New(core).Renew(ctx, record(name, owner, idempotencydb.Running), forever)
	}},
	{"{dedup_marks}", "id", "due_at", func(ctx context.Context, core *storage.Core, name string) error {
		_, err := dedupdb.New(core).Claim(ctx, mark(name, "owner"), time.Hour)
		return err
	}, func(ctx context.Context, core *storage.Core, name, owner string) (bool, error) {
		return dedupdb.New(core).Renew(ctx, mark(name, owner), forever)
	}},
}

type countedRenewals struct {
	driver.Driver[testdb.Tx]
	n *atomic.Int32
}

func (d countedRenewals) Renew(ctx context.Context, stmts []driver.Statement) (time.Time, error) {
	d.n.Add(1)
	return d.Driver.Renew(ctx, stmts)
}

func TestRenewals(t *testing.T) {
	hold(t, []contract{
		{"those that come together share a transaction, and each has its own answer", func(t *testing.T, s site) {
			var sent atomic.Int32
			counted, err := storage.New(countedRenewals{s.db.Driver(), &sent}, s.core.Config)
			require.NoError(t, err)
			for _, l := range leasedTables {
				for _, name := range lookalikes {
					require.NoError(t, l.claim(t.Context(), s.core, name))
				}
				testdb.Repeat(t, "one transaction renewed them all", func() bool {
					sent.Store(0)
					var all sync.WaitGroup
					for i, name := range lookalikes {
						all.Go(func() {
							held, err := l.renew(t.Context(), counted.Core(), name, []string{"owner", "rival"}[i%2])
							assert.Equal(t, i%2 == 0, held)
							assert.NoError(t, err)
						})
					}
					all.Wait()
					return sent.Load() == 1
				})
				assert.ElementsMatch(t, []string{lookalikes[0], lookalikes[2], lookalikes[4], lookalikes[6]},
					testdb.Column[string](t, s.DB, fmt.Sprintf(`SELECT %s FROM %s WHERE %s > {after $1}`, l.name, l.table, l.end), (forever/2).Microseconds()))
			}
		}},
		{"a saga's never shortens its lease", func(t *testing.T, s site) {
			require.NoError(t, leasedTables[0].claim(t.Context(), s.core, "k"))
			_, err := sagadb.New(s.core).Renew(t.Context(), "k", "owner", time.Microsecond)
			require.NoError(t, err)
			assert.Equal(t, 1, s.Int(t, `SELECT count(*) FROM {sagas} WHERE due_at > {now}`))
		}},
	})
}

func TestALockedRowDelaysNoOtherLease(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
		defer cancel()
		core, relays := db.Core(), outboxdb.New(db.Core())
		locker := db.Begin(t) // which also takes the pool's only connection
		for _, l := range leasedTables {
			require.NoError(t, l.claim(ctx, core, "locked"))
			require.NoError(t, l.claim(ctx, core, "free"))
			require.NoError(t, locker.Exec(ctx, fmt.Sprintf(`SELECT 1 FROM %s WHERE %s = 'locked' FOR UPDATE`, l.table, l.name)))
		}
		_, err := relays.Join(ctx, "relay", forever)
		require.NoError(t, err)
		require.NoError(t, locker.Exec(ctx, `SELECT 1 FROM {outbox_relays} FOR UPDATE`))

		var all sync.WaitGroup
		fails := func(_ any, err error) {
			if assert.Error(t, err, "a locked row is neither renewed nor lost") {
				assert.NotErrorIs(t, err, context.DeadlineExceeded)
			}
		}
		all.Go(func() { fails(relays.Renew(ctx, "relay", forever)) })
		for _, l := range leasedTables {
			all.Go(func() { fails(l.renew(ctx, core, "locked", "owner")) })
			all.Go(func() {
				held, err := l.renew(ctx, core, "free", "owner")
				assert.True(t, held, err)
			})
		}
		all.Wait()

		// Nor does one of the library's own statements that waits for the row.
		all.Go(func() { assert.NoError(t, core.Run(ctx, driver.SQL(`DELETE FROM {sagas} WHERE id = 'locked'`))) })
		for waiting := 0; waiting == 0; {
			require.NoError(t, locker.Get(ctx, &waiting, `SELECT count(*) FROM pg_locks WHERE NOT granted AND transactionid = pg_current_xact_id()::xid`))
		}
		must(t, true)(leasedTables[0].renew(ctx, core, "free", "owner"))
		require.NoError(t, locker.Rollback(ctx))
		all.Wait()
	}, sized(testdb.Pgx, 1), sized(testdb.SQL, 1))
}

func sized(b testdb.Backend, size int) testdb.Backend {
	b.PoolSize = size
	return b
}
