package outbox_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

// slowMachine opens a SQLite file on which every write takes a while.
type slowMachine string

type sqliteConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
}

type slowConn struct{ sqliteConn }

func (dsn slowMachine) Driver() driver.Driver { return &sqlite.Driver{} }

func (dsn slowMachine) Connect(context.Context) (driver.Conn, error) {
	conn, err := dsn.Driver().Open(string(dsn))
	if err != nil {
		return nil, err
	}
	return slowConn{conn.(sqliteConn)}, nil
}

func (c slowConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	time.Sleep(10 * time.Millisecond)
	return c.sqliteConn.ExecContext(ctx, query, args)
}

func TestSQLiteOnASlowMachineParksABacklog(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	flood(t, db, "t", "k", 1500)
	slow := *db
	slow.Backend.Open = func(dsn string) (*sql.DB, error) { return sql.OpenDB(slowMachine(dsn)), nil }
	startRelay(t, slow.Reopen(t, quiet), newSink(func(context.Context, onceward.Message) error { return onceward.Permanent(errRejected) }), outbox.RelayConfig{})
	awaitParked(t, db, 1500)
}

// The connection refuses to load the last payload, which shows whether a read touches it.
func TestSQLiteLoadsNoPayloadBeyondItsPage(t *testing.T) {
	t.Parallel()
	const size = 100 << 10
	var pool *sql.DB
	db := testdb.New(t, testdb.Backend{Driver: "sqlite", PoolSize: 1, Open: func(dsn string) (_ *sql.DB, err error) {
		pool, err = sql.Open("sqlite", dsn)
		return pool, err
	}})
	flood(t, db, "t", "k", 10)
	db.Exec(t, `UPDATE {outbox} SET payload = zeroblob(CASE seq WHEN 10 THEN 3 ELSE 1 END * $1)`, size)
	conn, err := pool.Conn(t.Context())
	require.NoError(t, err)
	_, err = sqlite.Limit(conn, sqlite3.SQLITE_LIMIT_LENGTH, 2*size)
	require.NoError(t, err)
	require.NoError(t, conn.Close())

	read := func(bytes int) (rows int, err error) {
		_, err = outboxdb.New(db.Core()).Read(t.Context(), new(outboxdb.Cursor), outboxdb.Page{Shards: -1, Rows: 100, Bytes: bytes}, nil, func(*outboxdb.Row) { rows++ })
		return rows, err
	}
	rows, err := read(3 * size)
	require.NoError(t, err)
	assert.Equal(t, 3, rows)
	_, err = read(10 * size)
	require.ErrorContains(t, err, "too big")
}
