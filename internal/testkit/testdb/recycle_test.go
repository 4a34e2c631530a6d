package testdb

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestAConnectionIsRecycledOnlyIfItWasLeftInOrder(t *testing.T) {
	testenv.SkipIfPooled(t, "a pooler hides the server's process")
	for _, tt := range []struct {
		name, sql string
		cut, same bool
	}{
		{name: "with session state", same: true, sql: `SET work_mem = '5MB'; LISTEN a; PREPARE p AS SELECT 1; SELECT pg_advisory_lock(pg_backend_pid())`},
		{name: "in a transaction", sql: `BEGIN`},
		{name: "with no goodbye", sql: `SELECT 1`, cut: true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			ctx := context.Background()
			open := func() (conn *pgx.Conn, pid uint32) {
				config, err := pgx.ParseConfig(testenv.Postgres(t))
				require.NoError(t, err)
				config.RuntimeParams["application_name"], config.DefaultQueryExecMode = tt.name, pgx.QueryExecModeExec
				recycle(&config.Config)
				conn, err = pgx.ConnectConfig(ctx, config)
				require.NoError(t, err)
				require.NoError(t, conn.QueryRow(ctx, `SELECT pg_backend_pid()`).Scan(&pid))
				require.Equal(t, pid, conn.PgConn().PID())
				return conn, pid
			}
			first, before := open()
			require.NoError(t, first.PgConn().Exec(ctx, tt.sql).Close())
			if tt.cut {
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
