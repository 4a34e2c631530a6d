package drivers

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// wrapped hides all of SQLite's driver but its three main methods, as a tracer's wrapper may.
var wrapped = testdb.Backend{Name: "wrapped", Driver: "sqlite", Open: func(dsn string) (*sql.DB, error) {
	plain, err := sql.Open("sqlite", dsn)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(wrapper{plain.Driver(), dsn}), plain.Close()
}}

type wrapper struct {
	driver sqldriver.Driver
	dsn    string
}

type mainMethods interface {
	sqldriver.Conn
	sqldriver.ConnBeginTx
	sqldriver.ExecerContext
	sqldriver.QueryerContext
}

func (w wrapper) Driver() sqldriver.Driver { return w.driver }

func (w wrapper) Connect(context.Context) (sqldriver.Conn, error) {
	conn, err := w.driver.Open(w.dsn)
	if err != nil {
		return nil, err
	}
	return struct{ mainMethods }{conn.(mainMethods)}, nil
}

func doNothing(context.Context, testdb.Tx) error { return nil }

// A second pool on the file meets the first only at SQLite's lock, as a process does.
func TestProcessesOnOneSQLiteFile(t *testing.T) {
	t.Parallel()
	on(t, []testdb.Backend{testdb.SQLite, mattn, wrapped}, func(t *testing.T, first *testdb.DB) {
		// Were SQLite to do the waiting, it would outlast the test.
		patient := *first
		patient.Backend.PoolSize = 1
		patient.Backend.Open = func(dsn string) (*sql.DB, error) {
			dsn = strings.ReplaceAll(dsn, "10000", "3600000")
			if first.Backend.Open == nil {
				return sql.Open("sqlite", dsn)
			}
			return first.Backend.Open(dsn)
		}
		second := patient.Reopen(t, store.Config{})

		t.Run("one that waits keeps its deadline and its busy time-out", func(t *testing.T) {
			require.NoError(t, second.Store.InTx(t.Context(), doNothing))
			held := first.Begin(t)
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer cancel()
			result := make(chan error, 1)
			go func() { result <- second.Store.InTx(ctx, doNothing) }()
			require.ErrorIs(t, testdb.Receive(t, result), context.DeadlineExceeded)
			require.NoError(t, held.Rollback(t.Context()))
			assert.Equal(t, 3600000, second.Int(t, `PRAGMA busy_timeout`))
		})

		t.Run("one that always writes leaves turns for another", func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			var (
				writers sync.WaitGroup
				writes  atomic.Int32
			)
			defer writers.Wait()
			defer cancel()
			writing := make(chan struct{})
			for range 3 {
				writers.Go(func() {
					for ctx.Err() == nil {
						_ = first.Store.InTx(ctx, func(context.Context, testdb.Tx) error {
							select {
							case writing <- struct{}{}:
							default:
							}
							writes.Add(1)
							time.Sleep(50 * time.Millisecond)
							return nil
						})
					}
				})
			}
			testdb.Repeat(t, "three turns each came within four of the other's writes", func() bool {
				for range 3 {
					testdb.Receive(t, writing)
					before := writes.Load()
					require.NoError(t, second.Store.InTx(t.Context(), doNothing))
					if writes.Load()-before > 4 {
						return false
					}
				}
				return true
			})
		})
	})
}
