package oncewardtest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite" // so that SQLite needs no import of the caller's

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/testkit/throwaway"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
	"github.com/onceward/onceward/store/sqlstore"
)

// SQLite returns a migrated database in a temporary file, and its pool for your
// own tables and queries. Both go when the test ends. It needs only Go.
//
// Unless cfg has a logger, the library logs to the test's output.
func SQLite(t testing.TB, cfg store.Config) (*store.DB[*sql.Tx], *sql.DB) {
	t.Helper()
	pool, err := sql.Open("sqlite", sqlstore.SQLiteDSN(filepath.Join(t.TempDir(), "test.db")))
	must(t, "open SQLite", err)
	t.Cleanup(func() { _ = pool.Close() })
	return prepare(t, sqlstore.SQLite, pool, cfg), pool
}

// Pgx is [SQLite] for PostgreSQL through pgx. It creates a whole database on the
// server at url, so tests share no table, schema or lock, and drops it when the
// test ends. The role needs CREATEDB. The database that url names is not changed.
//
// The new database's URL is pool.Config().ConnString().
func Pgx(t testing.TB, url string, cfg store.Config) (*store.DB[pgx.Tx], *pgxpool.Pool) {
	t.Helper()
	pool, err := pgxpool.NewWithConfig(context.Background(), newDatabase(t, url))
	must(t, "open PostgreSQL", err)
	t.Cleanup(func() {
		if !finishes(pool.Close) {
			t.Errorf("oncewardtest: the pool did not close in %v: a transaction or a set of rows was left open", patience)
		}
	})
	return prepare(t, pgxstore.New, pool, cfg), pool
}

// Postgres is [Pgx] through database/sql.
func Postgres(t testing.TB, url string, cfg store.Config) (*store.DB[*sql.Tx], *sql.DB) {
	t.Helper()
	pool := stdlib.OpenDB(*newDatabase(t, url).ConnConfig)
	t.Cleanup(func() { _ = pool.Close() })
	return prepare(t, sqlstore.Postgres, pool, cfg), pool
}

func newDatabase(t testing.TB, server string) *pgxpool.Config {
	t.Helper()
	config, err := pgxpool.ParseConfig(throwaway.Database(t, server, "oncewardtest_"+strings.ToLower(rand.Text())))
	must(t, "open PostgreSQL", err)
	return config
}

func prepare[Tx, Pool any](t testing.TB, open func(Pool, store.Config) (*store.DB[Tx], error), pool Pool, cfg store.Config) *store.DB[Tx] {
	t.Helper()
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	}
	db, err := open(pool, cfg)
	must(t, "open the database", err)
	ctx, cancel := patient()
	defer cancel()
	must(t, "prepare the database", db.Migrate(ctx))
	must(t, "prepare the database", outboxdb.New(coreOf(t, db)).InstallLog(ctx))
	return db
}

func coreOf[Tx any](t testing.TB, db *store.DB[Tx]) *storage.Core {
	t.Helper()
	if db == nil {
		t.Fatalf("oncewardtest: the database is nil")
	}
	return (*storage.DB[Tx])(db).Core()
}

func must(t testing.TB, doing string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("oncewardtest: %s: %v", doing, err)
	}
}
