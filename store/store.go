// Package store is the database that the other packages keep their records in.
//
// Get a [DB] from [github.com/onceward/onceward/store/pgxstore] or
// [github.com/onceward/onceward/store/sqlstore], call [DB.Migrate], and pass it
// to the other packages. Their callbacks then receive your driver's own
// transaction type, and they all use the DB's logger, observer and limits.
package store

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/migrate"
)

var (
	// ErrCommitUnknown matches an error after which the transaction may or may
	// not have committed. Retry under the same idempotency key to learn which.
	ErrCommitUnknown = storage.ErrCommitUnknown

	// ErrNotMigrated matches an error caused by missing or outdated tables.
	ErrNotMigrated = storage.ErrNotMigrated

	// ErrNewerSchema matches the refusal of tables that a later release has
	// changed in a way that this one cannot ignore.
	ErrNewerSchema = storage.ErrNewerSchema
)

// Config holds the settings of a [DB]. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// Schema is the PostgreSQL schema for the tables, whose names all begin
	// with "onceward_". By default the connection's search path decides.
	Schema string

	// Limits bounds what is stored.
	Limits onceward.Limits

	// Logger receives what goes wrong in the background. The default is
	// [slog.Default].
	Logger *slog.Logger

	// Observer, if set, watches every operation on this DB.
	Observer onceward.Observer
}

// DB is a database whose transactions have type Tx. It is safe for concurrent
// use. It does not own its pool, so it has nothing to close. Make one for each
// database and share it: workers on the same DB are woken without a query.
type DB[Tx any] storage.DB[Tx]

func (db *DB[Tx]) storage() *storage.DB[Tx] { return (*storage.DB[Tx])(db) }

// InTx runs fn in a transaction at the database's default isolation level. It
// commits if fn returns nil, and rolls back if fn fails or panics or ctx ends.
// After a serialisation failure or a deadlock it runs fn again, so fn should
// have no effect outside tx. fn must not commit or roll back tx: if tx has
// ended when fn returns, InTx fails.
//
// An error that matches [ErrCommitUnknown] is not a failure: see there.
func (db *DB[Tx]) InTx(ctx context.Context, fn func(ctx context.Context, tx Tx) error) error {
	return db.storage().Core().Retry(ctx, func() error {
		return db.storage().Transact(ctx, nil, func(ctx context.Context, t *storage.Txn[Tx]) error {
			return safe.Error(fn(ctx, t.Tx))
		})
	})
}

// Migrate creates the schema and the tables, or brings them up to date, in one
// transaction. Any number of processes may call it at once. It leaves a later
// release's tables alone, and returns [ErrNewerSchema] unless they are compatible.
func (db *DB[Tx]) Migrate(ctx context.Context) error {
	if err := migrate.Up(ctx, db.storage()); err != nil {
		return fmt.Errorf("store: migrate: %w", err)
	}
	return nil
}

// Version is where a database's tables stand.
type Version struct {
	_ compat.Keyed

	// Current is the number of the database's last migration, or 0 if it has
	// had none. Latest is the number that [DB.Migrate] brings it to.
	Current, Latest int

	// Compatible reports whether this release runs on the tables as they are:
	// they are its own, or a later release made only changes that it can ignore.
	Compatible bool
}

// Version reads the version of db's tables.
func (db *DB[Tx]) Version(ctx context.Context) (Version, error) {
	v, err := migrate.Read(ctx, db.storage().Core())
	if err != nil {
		return Version{}, fmt.Errorf("store: read the version: %w", err)
	}
	return Version{Current: v.Current, Latest: v.Latest, Compatible: v.Err() == nil}, nil
}

// MigrationSQL returns the migrations after a version, 0 for all, as a script
// for your own migration tool to run in a transaction. It does not connect.
func (db *DB[Tx]) MigrationSQL(after int) string {
	return migrate.Script(db.storage().Core(), after)
}
