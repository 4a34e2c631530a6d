package sqlstore

import (
	"context"
	"database/sql"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
)

func openFile(t *testing.T, path string, size int) (*sql.DB, *store.DB[*sql.Tx], *storage.Core) {
	pool, err := sql.Open("sqlite", SQLiteDSN(path))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	pool.SetMaxOpenConns(size)
	db, err := SQLite(pool, store.Config{})
	require.NoError(t, err)
	return pool, db, (*storage.DB[*sql.Tx])(db).Core()
}

func TestThePoolsLimitIsRaisedOnlyWhileASpareIsOpen(t *testing.T) {
	for _, tt := range []struct {
		name                       string
		size, during, reset, after int
	}{
		{name: "it is put back", size: 2, during: 4, after: 2},
		{name: "a limit that is set meanwhile stays", size: 2, during: 4, reset: 9, after: 9},
		{name: "no limit stays none"},
		{name: "a pool of one has no spare", size: 1, during: 1, after: 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				pool, _, core := openFile(t, filepath.Join(t.TempDir(), "db"), tt.size)
				for range tt.size {
					conn, err := pool.Conn(t.Context())
					require.NoError(t, err)
					defer conn.Close()
				}
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				assert.Equal(t, tt.size != 1, core.Run(ctx) == nil)
				assert.Equal(t, tt.size != 1, core.Renew(ctx) == nil)
				assert.Equal(t, tt.during, pool.Stats().MaxOpenConnections)
				if tt.reset > 0 {
					pool.SetMaxOpenConns(tt.reset)
				}
				time.Sleep(time.Minute)
				assert.Equal(t, tt.after, pool.Stats().MaxOpenConnections)
				assert.Equal(t, tt.size, pool.Stats().InUse)
			})
		})
	}
}

func TestARenewalIsSQLitesNextWriter(t *testing.T) {
	for _, tt := range []struct {
		name     string
		size     int
		outsider bool // another process has the lock
	}{{"after a transaction", 4, false}, {"on a pool of one", 1, false}, {"after another process", 4, true}} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				path, ctx := filepath.Join(t.TempDir(), "db"), t.Context()
				_, db, core := openFile(t, path, tt.size)
				holder := db
				if tt.outsider {
					_, holder, _ = openFile(t, path, 1)
				}
				order := make(chan string, 3)
				note := func(name string) driver.Op {
					return driver.SQL(`SELECT $1`, name).Each(driver.Strings(func(s string) { order <- s }))
				}
				var writers sync.WaitGroup
				require.NoError(t, holder.InTx(ctx, func(context.Context, *sql.Tx) error {
					for _, write := range []func() error{
						func() error { return core.Run(ctx, note("claim")) },
						func() error { return core.Renew(ctx, note("renewal")) },
					} {
						writers.Go(func() { assert.NoError(t, write()) })
						time.Sleep(10 * poll)
					}
					return nil
				}))
				writers.Wait()
				assert.Equal(t, "renewal", <-order)
			})
		})
	}
}

func TestEndlessRenewalsLeaveTurnsForOtherWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var queue turns
		renewal, other := queue.join(true), queue.join(false)
		called := make(chan error, 1)
		go func() { called <- other.await(t.Context()) }()
		synctest.Wait()
		for range mostRenewals {
			require.NoError(t, renewal.await(t.Context()))
			renewal.lock(time.Now())
			next := queue.join(true)
			renewal.leave()
			renewal = next
		}
		require.NoError(t, <-called)
		assert.False(t, other.mustPass())
	})
}

func TestABusyProcessLeavesAGapAfterEachStint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const write = stint/5 + time.Microsecond // so that no poll falls between two
		path := filepath.Join(t.TempDir(), "db")
		_, busy, _ := openFile(t, path, 2)
		_, _, other := openFile(t, path, 2)
		var writing sync.WaitGroup
		defer writing.Wait()
		writing.Go(func() {
			for range 15 {
				assert.NoError(t, busy.InTx(t.Context(), func(context.Context, *sql.Tx) error { time.Sleep(write); return nil }))
			}
		})
		for range 2 {
			time.Sleep(write / 2)
			asked := time.Now()
			require.NoError(t, other.Run(t.Context()))
			assert.Less(t, time.Since(asked), stint+gap)
		}
	})
}
