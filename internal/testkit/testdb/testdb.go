// Package testdb runs one test on every SQL store, each time on tables of its
// own. It hides the transaction's type, so that tests need not be generic.
package testdb

import (
	"context"
	"database/sql"
	"log/slog"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite" // the embedded store

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/recycle"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
	"github.com/onceward/onceward/store/sqlstore"
)

// Backend is a driver and a database, with settings.
type Backend struct {
	Name   string
	Driver string // "pgx", "sql" or "sqlite"

	Mode      pgx.QueryExecMode // by default, cached statements
	Isolation string            // the database's default level
	PoolSize  int               // by default 8
	PgBouncer bool              // in transaction mode

	// Open, if set, opens a URL or a SQLite DSN with another database/sql driver.
	Open func(address string) (*sql.DB, error)
}

// The stores that every suite runs on.
var (
	Pgx    = Backend{Name: "pgx", Driver: "pgx"}
	SQL    = Backend{Name: "sql", Driver: "sql"}
	SQLite = Backend{Name: "sqlite", Driver: "sqlite"}
)

// The PostgreSQL stores behind a pooler, in pgx's exec mode. A test on one of them
// also fails if it leaves session state on a server connection.
var (
	PgxBouncer = Backend{Name: "pgx behind PgBouncer", Driver: "pgx", PgBouncer: true}
	SQLBouncer = Backend{Name: "sql behind PgBouncer", Driver: "sql", PgBouncer: true}
)

// Each runs test in parallel on pgx, on database/sql with PostgreSQL, and on SQLite.
func Each(t *testing.T, test func(*testing.T, *DB)) {
	t.Helper()
	On(t, test, Pgx, SQL, SQLite)
}

// EachPostgres is Each without SQLite.
func EachPostgres(t *testing.T, test func(*testing.T, *DB)) {
	t.Helper()
	On(t, test, Pgx, SQL)
}

// EachSetting runs test on the stores of Each, and under the awkward settings
// that the library promises to work with.
func EachSetting(t *testing.T, test func(*testing.T, *DB)) {
	t.Helper()
	On(t, test, Pgx, SQL, SQLite, PgxBouncer, SQLBouncer,
		Backend{Name: "pgx simple protocol", Driver: "pgx", Mode: pgx.QueryExecModeSimpleProtocol},
		Backend{Name: "pgx repeatable read", Driver: "pgx", Isolation: "repeatable read"},
		Backend{Name: "pgx serializable", Driver: "pgx", Isolation: "serializable"},
		Backend{Name: "sql serializable", Driver: "sql", Isolation: "serializable"},
		Backend{Name: "pgx pool of two", Driver: "pgx", PoolSize: 2},
		Backend{Name: "sql pool of two", Driver: "sql", PoolSize: 2},
		Backend{Name: "sqlite pool of two", Driver: "sqlite", PoolSize: 2},
	)
}

// On runs test in parallel on the given backends.
func On(t *testing.T, test func(*testing.T, *DB), backends ...Backend) {
	t.Helper()
	for _, b := range backends {
		t.Run(b.Name, func(t *testing.T) {
			t.Parallel()
			test(t, New(t, b))
		})
	}
}

// DB is a store for one test. Pass its Store to the code under test.
type DB struct {
	Store   *store.DB[Tx]
	Backend Backend
	Schema  string
	URL     string // a PostgreSQL URL, or a SQLite path

	// Begin starts a transaction as a user would, unknown to the library. It is
	// rolled back at the end of the test if it is still open.
	Begin func(testing.TB) OwnTx

	take func(context.Context) (giveBack func(), err error) // a connection of the pool
}

// New returns a migrated store.
func New(t testing.TB, b Backend) *DB {
	t.Helper()
	if b.Driver != "sqlite" && !b.needsDatabase() {
		b.skipIfUnpoolable(t)
		return migratedSchema(t, b)
	}
	db := Empty(t, b)
	if b.Driver == "sqlite" && b.Open == nil {
		copyMigrated(t, db.URL)
	}
	require.NoError(t, db.Store.Migrate(t.Context()))
	return db
}

// Empty returns a store with no tables.
func Empty(t testing.TB, b Backend) *DB {
	t.Helper()
	if b.Driver == "sqlite" {
		return (&DB{Backend: b, URL: filepath.Join(t.TempDir(), "test.db")}).Reopen(t, store.Config{})
	}
	b.skipIfUnpoolable(t)
	s := &schema{name: testenv.Name(t)}
	if b.needsDatabase() {
		b.PgBouncer, s.server = true, pooledDatabase(t, b.Isolation)
	} else {
		s.server = testenv.Postgres(t)
	}
	t.Cleanup(func() { require.NoError(t, s.drop()) })
	return (&DB{Backend: b, URL: s.server, Schema: s.name}).Reopen(t, store.Config{})
}

func (b Backend) needsDatabase() bool { return b.PgBouncer || b.Isolation != "" && testenv.Pooled() }

func (b Backend) skipIfUnpoolable(t testing.TB) {
	t.Helper()
	if b.Mode == pgx.QueryExecModeCacheStatement || b.Mode == pgx.QueryExecModeDescribeExec {
		testenv.SkipIfPooled(t, "this query mode needs a prepared statement to outlive its transaction")
	}
}

// Via is Reopen through another URL of the same server, such as a proxy's.
func (db *DB) Via(t testing.TB, address string, cfg store.Config) *DB {
	t.Helper()
	other := *db
	other.URL = address
	return other.Reopen(t, cfg)
}

// With is Reopen with a PostgreSQL setting on every connection.
func (db *DB) With(t testing.TB, setting, value string) *DB {
	t.Helper()
	testenv.SkipIfPooled(t, "PgBouncer refuses most settings as parameters of a connection")
	address, err := url.Parse(db.URL)
	require.NoError(t, err)
	query := address.Query()
	query.Set(setting, value)
	address.RawQuery = query.Encode()
	return db.Via(t, address.String(), store.Config{})
}

// BySearchPath opens the same tables as a process would that names no schema.
func (db *DB) BySearchPath(t testing.TB) *DB {
	t.Helper()
	return (&DB{Backend: db.Backend, URL: db.URL}).With(t, "search_path", db.Schema)
}

// Reopen opens the same tables through a new pool, as another process would.
// It sets cfg's schema, and its logger if there is none.
func (db *DB) Reopen(t testing.TB, cfg store.Config) *DB {
	t.Helper()
	cfg.Schema = db.Schema
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	}
	out := &DB{Backend: db.Backend, Schema: db.Schema, URL: db.URL}
	size := db.Backend.size()

	if db.Backend.Driver == "pgx" {
		config := db.poolConfig(t)
		config.MaxConns = int32(size)
		pool, err := pgxpool.NewWithConfig(context.Background(), config)
		require.NoError(t, err)
		t.Cleanup(pool.Close)
		out.take = takeFromPgx(pool)
		native, err := pgxstore.New(pool, cfg)
		require.NoError(t, err)
		erase(t, out, native, func(ctx context.Context) (pgx.Tx, ender, error) {
			tx, err := pool.Begin(ctx)
			return tx, tx, err
		})
		return out
	}

	pool, newStore := db.openSQL(t)
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size)
	out.take = takeFromSQL(pool)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	native, err := newStore(pool, cfg)
	require.NoError(t, err)
	erase(t, out, native, func(ctx context.Context) (*sql.Tx, ender, error) {
		tx, err := pool.BeginTx(ctx, nil)
		return tx, sqlEnder{tx}, err
	})
	return out
}

func (db *DB) openSQL(t testing.TB) (*sql.DB, func(*sql.DB, store.Config) (*store.DB[*sql.Tx], error)) {
	t.Helper()
	open, address, newStore := db.Backend.Open, db.URL, sqlstore.Postgres
	if !db.Postgres() {
		address, newStore = sqlstore.SQLiteDSN(db.URL), sqlstore.SQLite
	}
	switch {
	case open != nil:
	case db.Postgres():
		return stdlib.OpenDB(*db.poolConfig(t).ConnConfig), newStore
	default:
		open = func(dsn string) (*sql.DB, error) { return sql.Open("sqlite", dsn) }
	}
	pool, err := open(address)
	require.NoError(t, err)
	return pool, newStore
}

func (db *DB) poolConfig(t testing.TB) *pgxpool.Config {
	t.Helper()
	config, err := pgxpool.ParseConfig(db.URL)
	require.NoError(t, err)
	if db.Backend.Mode != 0 {
		config.ConnConfig.DefaultQueryExecMode = db.Backend.Mode
	}
	if db.Backend.Isolation != "" && !db.Backend.PgBouncer {
		config.ConnConfig.RuntimeParams["default_transaction_isolation"] = db.Backend.Isolation
	}
	// Any other address is a proxy's, a pooler's or a database of the test's own.
	if recycle.Suits(db.URL) {
		config.ConnConfig.DialFunc = recycle.Dial
	}
	return config
}

// Core returns the store's storage, for its clock and for SQL with macros.
func (db *DB) Core() *storage.Core { return (*storage.DB[Tx])(db.Store).Core() }

// Postgres reports whether the database is PostgreSQL.
func (db *DB) Postgres() bool { return db.Backend.Driver != "sqlite" }

// Exec commits a statement. A test names its own tables with macros too, as in
// "CREATE TABLE {orders} (id text)", which keeps them in its schema.
func (db *DB) Exec(t testing.TB, sql string, args ...any) {
	t.Helper()
	require.NoError(t, db.Core().Run(context.Background(), driver.Statement{SQL: sql, Args: args}))
}

// Column returns the values of a query with one column.
func Column[T any](t testing.TB, db *DB, sql string, args ...any) []T {
	t.Helper()
	var values []T
	require.NoError(t, db.Core().Query(context.Background(), driver.Statement{SQL: sql, Args: args, Row: func(r driver.Row) error {
		var v T
		err := r.Scan(&v)
		values = append(values, v)
		return err
	}}))
	return values
}

// Int returns the value of a query with one row and one column.
func (db *DB) Int(t testing.TB, sql string, args ...any) int {
	t.Helper()
	values := Column[int](t, db, sql, args...)
	require.Len(t, values, 1)
	return values[0]
}
