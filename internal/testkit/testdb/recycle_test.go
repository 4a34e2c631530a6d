package testdb

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/recycle"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestAConnectionIsRecycledOnlyIfTheServerWasWaiting(t *testing.T) {
	testenv.SkipIfPooled(t, "a pooler hides the server's process")
	for _, tt := range []struct {
		name, sql  string
		unanswered string
		cut, same  bool
	}{
		{name: "with session state", same: true, sql: `SET work_mem = '5MB'; LISTEN a; PREPARE p AS SELECT 1; SELECT pg_advisory_lock(pg_backend_pid())`},
		{name: "in a transaction", same: true, sql: `BEGIN; CREATE TEMPORARY TABLE left_over ()`},
		{name: "with no goodbye", same: true, sql: `LISTEN a`, cut: true},
		{name: "in a query", sql: `SELECT 1`, unanswered: "Q\x00\x00\x00\x0dSELECT 1\x00", cut: true},
		{name: "in a message", sql: `SELECT 1`, unanswered: "Q\x00\x00", cut: true},
		{name: "before a sync", sql: `SELECT 1`, unanswered: "H\x00\x00\x00\x04", cut: true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ctx := context.Background()
			open := func() (conn *pgx.Conn, pid uint32) {
				config, err := pgx.ParseConfig(testenv.Postgres(t))
				require.NoError(t, err)
				config.RuntimeParams["application_name"], config.DefaultQueryExecMode = tt.name, pgx.QueryExecModeExec
				config.DialFunc = recycle.Dial
				conn, err = pgx.ConnectConfig(ctx, config)
				require.NoError(t, err)
				require.NoError(t, conn.QueryRow(ctx, `SELECT pg_backend_pid()`).Scan(&pid))
				require.Equal(t, pid, conn.PgConn().PID())
				return conn, pid
			}
			first, before := open()
			require.NoError(t, first.PgConn().Exec(ctx, tt.sql).Close())
			if tt.cut {
				_, err := first.PgConn().Conn().Write([]byte(tt.unanswered))
				require.NoError(t, err)
				require.NoError(t, first.PgConn().Conn().Close())
			}
			_ = first.Close(ctx)

			second, after := open()
			defer second.Close(ctx)
			assert.Equal(t, tt.same, before == after)
			left, err := second.Exec(ctx, sessionStateSQL)
			require.NoError(t, err)
			assert.Zero(t, left.RowsAffected())
		})
	}
}

func TestACancelRequestReachesOnlyItsOwnClientsQuery(t *testing.T) {
	testenv.SkipIfPooled(t, "a pooler hides the server's process")
	ctx, watcher := t.Context(), Empty(t, Pgx)
	open := func() *pgconn.PgConn {
		config, err := pgconn.ParseConfig(watcher.URL)
		require.NoError(t, err)
		config.RuntimeParams["application_name"], config.DialFunc = watcher.Schema, recycle.Dial
		conn, err := pgconn.ConnectConfig(ctx, config)
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close(context.Background()) })
		return conn
	}
	first := open()
	require.NoError(t, first.Close(ctx))
	second := open()
	require.Equal(t, first.PID(), second.PID())

	const sleeping = `SELECT count(*) FROM pg_stat_activity WHERE application_name = $1 AND wait_event = 'PgSleep'`
	reply := second.Exec(ctx, `SELECT pg_sleep(60)`)
	watcher.AwaitInt(t, 1, sleeping, watcher.Schema)
	require.NoError(t, first.CancelRequest(ctx))
	assert.Equal(t, 1, watcher.Int(t, sleeping, watcher.Schema))
	require.NoError(t, second.CancelRequest(ctx))
	require.ErrorContains(t, reply.Close(), "57014")

	require.NoError(t, second.Close(ctx))
	assert.NotEqual(t, second.PID(), open().PID(), "a process that was sent a cancel request is not reused")
}
