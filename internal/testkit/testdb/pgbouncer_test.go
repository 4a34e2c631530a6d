package testdb

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/throwaway"
)

func TestSessionStateIsFoundOnEveryServerConnection(t *testing.T) {
	url := throwaway.Database(t, testenv.PgBouncer(t), testenv.Name(t))
	leaks := []struct{ sql, want string }{
		{"SET lock_timeout = '1s'", "SET lock_timeout"},
		{"SELECT pg_advisory_lock(1)", "advisory lock"},
		{"LISTEN work", "LISTEN work"},
		{"PREPARE p AS SELECT 1", "PREPARE p"},
		{"DECLARE c CURSOR WITH HOLD FOR SELECT 1", "DECLARE c"},
		{"CREATE TEMPORARY TABLE notes ()", "temporary notes"},
	}
	var want []string
	onServerConnections(t, url, func(conn *pgx.Conn, held int) bool {
		leak := leaks[held-1]
		// In one query, so that the connection is never handed back.
		_, err := conn.Exec(t.Context(), leak.sql+"; SET LOCAL jit = off; SELECT pg_advisory_xact_lock(2); COMMIT; BEGIN")
		require.NoError(t, err)
		want = append(want, leak.want)
		return held < len(leaks)
	})
	assert.ElementsMatch(t, want, sessionState(t, url))
}
