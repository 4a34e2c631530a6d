package idempotency_test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
)

type countingConn struct {
	net.Conn
	writes *atomic.Int32
}

func (c countingConn) Write(p []byte) (int, error) {
	// A wake for relays follows later, outside the request.
	if !bytes.Contains(p, []byte("/outbox")) && !bytes.Contains(p, []byte("pg_notify")) {
		c.writes.Add(1)
	}
	return c.Conn.Write(p)
}

func TestOneCommitTakesThreeRoundTripsOnPgx(t *testing.T) {
	t.Parallel()
	tables := testdb.New(t, testdb.Pgx)
	config, err := pgxpool.ParseConfig(tables.URL)
	require.NoError(t, err)
	var writes atomic.Int32
	config.MaxConns = 1
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	config.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return countingConn{conn, &writes}, err
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	require.NoError(t, err)
	defer pool.Close()
	db, err := pgxstore.New(pool, store.Config{Schema: tables.Schema})
	require.NoError(t, err)
	require.NoError(t, db.Migrate(t.Context())) // a DB's first read also asks for the isolation level

	op, err := idempotency.NewAtomic[int](db, "op", idempotency.Config{})
	require.NoError(t, err)
	// A sweep or a wake that takes a second is given up, and its connection with it.
	round := 0
	testdb.Repeat(t, "two requests share a connection", func() bool {
		round++
		require.NoError(t, pool.Ping(t.Context()))
		conns := pool.Stat().NewConnsCount()
		for _, key := range []string{"prepares the statements", "is counted"} {
			writes.Store(0)
			require.NoError(t, second(op.Do(t.Context(), request(fmt.Sprint(key, round)), func(ctx context.Context, tx pgx.Tx) (int, []onceward.Message, error) {
				return 1, []onceward.Message{{Topic: "t"}}, second(tx.Exec(ctx, "SELECT 1"))
			})))
		}
		return pool.Stat().NewConnsCount() == conns
	})
	require.EqualValues(t, 3, writes.Load())
}
