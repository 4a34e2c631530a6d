package testdb

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/throwaway"
)

// sessionStateSQL lists what a server connection has kept from transactions that
// have ended. The settings left out are those that each transaction starts afresh,
// and those that PgBouncer itself carries over.
const sessionStateSQL = `
	SELECT 'SET ' || name FROM pg_settings WHERE source = 'session'
		AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
		AND lower(name) NOT IN ('application_name', 'client_encoding', 'datestyle', 'standard_conforming_strings', 'timezone')
	UNION ALL SELECT 'advisory lock' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
	UNION ALL SELECT 'LISTEN ' || channel FROM pg_listening_channels() channel
	UNION ALL SELECT 'PREPARE ' || name FROM pg_prepared_statements WHERE name NOT LIKE 'PGBOUNCER%'
	UNION ALL SELECT 'DECLARE ' || name FROM pg_cursors WHERE is_holdable
	UNION ALL SELECT 'temporary ' || relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()`

// database is a database behind PgBouncer.
type database struct{ server, name, url string }

func (d database) drop() error { return throwaway.Drop(d.server, d.name) }

var spareDatabases spares[database]

// pooledDatabase returns the URL of a database behind PgBouncer that no other test is
// using. It has server connections of its own, so what is left on them is this test's
// doing. If nothing is, the next test has it.
func pooledDatabase(t testing.TB, isolation string) string {
	t.Helper()
	ctx, server := context.Background(), testenv.PgBouncer(t)
	d, reused := spareDatabases.take(server + isolation)
	if !reused {
		d = database{server: server, name: testenv.Name(t)}
		d.url = throwaway.Create(t, server, d.name)
	}
	url, clean := d.url, false
	t.Cleanup(func() {
		if clean && !t.Failed() {
			assert.NoError(t, spareDatabases.put(server+isolation, d))
		} else {
			assert.NoError(t, d.drop())
		}
	})
	if isolation != "" && !reused {
		// PgBouncer refuses this as a parameter of a connection.
		admin := connect(t, server)
		_, err := admin.Exec(ctx, "ALTER DATABASE "+d.name+" SET default_transaction_isolation = '"+isolation+"'")
		require.NoError(t, errors.Join(err, admin.Close(ctx)))
	}

	// With one server connection, there would be no other to swap it for.
	onServerConnections(t, url, func(_ *pgx.Conn, held int) bool { return held < 2 })
	conn := connect(t, url)
	var first, second int
	require.NoError(t, errors.Join(
		conn.QueryRow(ctx, "SELECT pg_backend_pid()").Scan(&first),
		conn.QueryRow(ctx, "SELECT pg_backend_pid()").Scan(&second),
		conn.Close(ctx)))
	require.NotEqual(t, first, second, "PgBouncer needs pool_mode = transaction and server_round_robin = 1")

	t.Cleanup(func() { clean = assert.Empty(t, sessionState(t, url), "session state outlived its transaction") })
	return url
}

// sessionState lists what is left on all the server connections behind url.
func sessionState(t testing.TB, url string) (state []string) {
	t.Helper()
	ctx := context.Background()
	onServerConnections(t, url, func(conn *pgx.Conn, _ int) (more bool) {
		rows, err := conn.Query(ctx, sessionStateSQL)
		require.NoError(t, err)
		left, err := pgx.CollectRows(rows, pgx.RowTo[string])
		require.NoError(t, err)
		state = append(state, left...)
		require.NoError(t, conn.QueryRow(ctx,
			`SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle')`).Scan(&more))
		return more
	})
	return state
}

// onServerConnections visits one server connection after another, for as long
// as visit asks for more. An open transaction on each keeps it from coming again.
func onServerConnections(t testing.TB, url string, visit func(conn *pgx.Conn, held int) (more bool)) {
	t.Helper()
	ctx := context.Background()
	var held []*pgx.Conn
	defer func() {
		for _, conn := range held {
			// PgBouncer would discard a connection that is left in a transaction.
			_, err := conn.Exec(ctx, "ROLLBACK")
			assert.NoError(t, errors.Join(err, conn.Close(ctx)))
		}
	}()
	for more := true; more; {
		conn := connect(t, url)
		held = append(held, conn)
		_, err := conn.Exec(ctx, "BEGIN")
		require.NoError(t, err)
		more = visit(conn, len(held))
	}
}

func connect(t testing.TB, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(context.Background(), url)
	require.NoError(t, err)
	return conn
}
