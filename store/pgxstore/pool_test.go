package pgxstore_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
)

func TestASpareGetsThePoolsHooks(t *testing.T) {
	t.Parallel()
	config, err := pgxpool.ParseConfig(testenv.Postgres(t))
	require.NoError(t, err)
	calls := make(chan string, 20)
	config.MaxConns = 1
	config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { calls <- "BeforeConnect"; return nil }
	config.AfterConnect = func(context.Context, *pgx.Conn) error { calls <- "AfterConnect"; return nil }
	config.PrepareConn = func(context.Context, *pgx.Conn) (bool, error) { calls <- "PrepareConn"; return true, nil }
	config.AfterRelease = func(*pgx.Conn) bool { calls <- "AfterRelease"; return false }
	config.BeforeClose = func(*pgx.Conn) { calls <- "BeforeClose" }
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	only, err := pool.Acquire(t.Context())
	require.NoError(t, err)
	defer only.Release()
	for len(calls) > 0 {
		<-calls
	}

	db, err := pgxstore.New(pool, store.Config{})
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	defer cancel()
	require.NoError(t, (*storage.DB[pgx.Tx])(db).Core().Run(ctx))
	for _, want := range []string{"BeforeConnect", "AfterConnect", "PrepareConn", "AfterRelease", "BeforeClose"} {
		assert.Equal(t, want, testdb.Receive(t, calls))
	}
}
