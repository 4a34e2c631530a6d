package testdb

import (
	"cmp"
	"context"
	"database/sql"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
)

func (b Backend) size() int { return cmp.Or(b.PoolSize, 8) }

// Occupy holds every connection of the pool, as the user's work might, until free is
// called or the test ends. It begins no transaction.
func (db *DB) Occupy(t testing.TB) (free func()) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	var held []func()
	free = sync.OnceFunc(func() {
		for _, giveBack := range held {
			giveBack()
		}
	})
	t.Cleanup(free)
	for range db.Backend.size() {
		giveBack, err := db.take(ctx)
		require.NoError(t, err)
		held = append(held, giveBack)
	}
	return free
}

func takeFromPgx(pool *pgxpool.Pool) func(context.Context) (func(), error) {
	return func(ctx context.Context) (func(), error) {
		conn, err := pool.Acquire(ctx)
		return func() { conn.Release() }, err
	}
}

func takeFromSQL(pool *sql.DB) func(context.Context) (func(), error) {
	return func(ctx context.Context) (func(), error) {
		conn, err := pool.Conn(ctx)
		return func() { _ = conn.Close() }, err
	}
}
