package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "modernc.org/sqlite" // the embedded store

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
	"github.com/onceward/onceward/store/sqlstore"
)

// database is a store.DB of either driver.
type database struct {
	*inspect.Inspector
	migrator
	console func(authorize func(*http.Request) error, cfg console.Config) (site, error)
}

type migrator interface {
	Migrate(context.Context) error
	Version(context.Context) (store.Version, error)
	MigrationSQL(after int) string
}

func newDatabase[Tx any](db *store.DB[Tx]) *database {
	return &database{inspect.New(db), db, func(authorize func(*http.Request) error, cfg console.Config) (site, error) {
		return console.New(db, authorize, cfg)
	}}
}

const connectTimeout = 10 * time.Second

// open calls use with the database at an address. It does not connect.
func (a *app) open(ctx context.Context, at address, create bool, use func(*database) error) error {
	cfg := store.Config{
		Schema: a.schema,
		Limits: onceward.Limits{NameBytes: inspect.LongestID}, // whatever limit the service has
		Logger: slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: slog.LevelWarn})),
	}
	if at.kind == sqlite {
		return openSQLite(at.name, create, cfg, use)
	}
	config, err := pgxpool.ParseConfig(at.name)
	if err != nil {
		return errMalformedURL // err quotes the address
	}
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, connectTimeout)
	config.MinConns, config.MinIdleConns = 0, 0
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	defer pool.Close()
	db, err := pgxstore.New(pool, cfg)
	if err != nil {
		return err
	}
	return use(newDatabase(db))
}

func openSQLite(path string, create bool, cfg store.Config, use func(*database) error) error {
	dsn := sqlstore.SQLiteDSN(path)
	if !create {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return fail(exitUnreachable, "Check the path. `onceward migrate up` creates a new database.", "there is no SQLite file %q", path)
		}
		// The journal mode is kept in the file, which a look must not change.
		dsn = strings.NewReplacer("&_journal_mode=WAL", "", "&_pragma=journal_mode(WAL)", "&mode=rw").Replace(dsn)
	}
	pool, err := sql.Open("sqlite", dsn)
	if err != nil {
		return err
	}
	defer pool.Close()
	db, err := sqlstore.SQLite(pool, cfg)
	if err != nil {
		return err
	}
	return use(newDatabase(db))
}

// version is where a database's tables stand.
type version struct {
	Current    int  `json:"version"`
	Latest     int  `json:"latest"`
	Compatible bool `json:"compatible"`
}

// connect calls use once the database has answered.
func (a *app) connect(ctx context.Context, create bool, use func(*database, version) error) error {
	at, err := a.address()
	if err != nil {
		return err
	}
	return a.open(ctx, at, create, func(db *database) error {
		p := a.begin("connecting")
		v, err := db.Version(ctx)
		if p.end(); err != nil {
			return fail(exitUnreachable, connectAdvice(at, err), "cannot open the database: %w", errors.Unwrap(err))
		}
		return use(db, version{v.Current, v.Latest, v.Compatible})
	})
}

// sqlState returns the code with which PostgreSQL raised err, or "".
func sqlState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

func connectAdvice(at address, err error) string {
	state := sqlState(err)
	// PgBouncer gives every refusal one code, so only its words tell them apart.
	poolerSays := func(words string) bool { return state == "08P01" && strings.Contains(err.Error(), words) }
	switch {
	case at.kind == sqlite:
		return "Check that the path names a SQLite file, in a folder that exists and that you may write to."
	case strings.HasPrefix(state, "28"), poolerSays("authentication failed"):
		return "Check the user and the password. PGPASSWORD and ~/.pgpass work too."
	case state == "3D000", poolerSays("no such database"), poolerSays(`FATAL: database "`):
		return "Check the database's name, or create it first."
	case state == "42501":
		return "Connect as a role that may use Onceward's tables and their schema."
	}
	return "Check that the server is running, and the host, port and sslmode in --db or DATABASE_URL."
}

// withTables calls use if this release can run on the database's tables.
func (a *app) withTables(ctx context.Context, use func(*database) error) error {
	return a.connect(ctx, false, func(db *database, v version) error {
		if err := v.check(); err != nil {
			return err
		}
		return use(db)
	})
}

func (v version) check() error {
	switch {
	case v.Current == 0:
		return fail(exitVersion, "Check --db and --schema, or create them with `onceward migrate up`.", "the database has no Onceward tables")
	case v.Current < v.Latest:
		return fail(exitVersion, "Run `onceward migrate up`, or use the release of this command that your service uses.",
			"the tables are at version %d of %d", v.Current, v.Latest)
	case !v.Compatible:
		return fail(exitVersion, "Install the release of this command that your service uses.",
			"the tables are at version %d, and this release knows only %d", v.Current, v.Latest)
	}
	return nil
}
