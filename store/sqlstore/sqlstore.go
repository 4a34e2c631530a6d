// Package sqlstore connects Onceward to PostgreSQL or SQLite through
// database/sql. It imports no driver, so import one yourself: pgx's stdlib,
// lib/pq or bun's pgdriver, or modernc.org/sqlite or mattn/go-sqlite3.
//
// database/sql can neither pipeline nor listen, so each statement is a round
// trip, and a worker finds work from another process at its next poll.
package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/internal/connect"
)

// Postgres returns a DB on a PostgreSQL pool, which stays yours to close. It
// does not connect.
func Postgres(pool *sql.DB, cfg store.Config) (*store.DB[*sql.Tx], error) {
	return newDB(pool, postgres{}, dialect.Postgres, cfg)
}

// SQLite returns a DB on a SQLite file, best opened with [SQLiteDSN]. The pool
// stays yours to close.
//
// SQLite has one writer at a time, so transactions take turns: one must not
// wait for another that it began.
//
// The DB takes over the commit hook of the pool's connections. SQLite ends a
// transaction by itself after some errors, and the hook keeps a callback's later
// statements from committing one by one. A wrapper around the driver hides the
// hook, unless its connections have a method Raw that returns the driver's.
func SQLite(pool *sql.DB, cfg store.Config) (*store.DB[*sql.Tx], error) {
	return newDB(pool, sqlite{turn: make(chan struct{}, 1)}, dialect.SQLite, cfg)
}

func newDB(pool *sql.DB, d database, kind dialect.Dialect, cfg store.Config) (*store.DB[*sql.Tx], error) {
	if pool == nil {
		return nil, check.Invalid("sqlstore: the pool is nil")
	}
	return connect.DB[*sql.Tx](client{pool: pool, database: d}, kind, cfg)
}

// database is what differs between databases under database/sql.
type database interface {
	Classify(err error) driver.Fault

	// begin starts a transaction that will write. A lent one is to be given to
	// the user's code.
	begin(ctx context.Context, pool *sql.DB, level sql.IsolationLevel, lent bool) (transaction, error)

	// checkOpen returns driver.ErrTxEnded if the database has ended tx by itself.
	checkOpen(ctx context.Context, tx *sql.Tx) error

	// arg returns a statement's argument as the database takes it.
	arg(value any) any
}

// transaction is one that a database began. It is ended once.
type transaction interface {
	Tx() *sql.Tx

	// reclaim takes a lent transaction back, and says why it cannot commit.
	// alone says that no statement will come between this and the commit.
	reclaim(ctx context.Context, alone bool) error

	commit(ctx context.Context) error
	Rollback(ctx context.Context) error
}

type client struct {
	database
	pool *sql.DB
}

func (client) Listen(context.Context, string, func(), func(string)) error {
	return errors.ErrUnsupported
}

func (d client) Query(ctx context.Context, stmts []driver.Statement) error {
	if len(stmts) == 1 {
		return d.send(ctx, d.pool, stmts)
	}
	tx, err := d.pool.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // nothing was written
	return d.send(ctx, tx, stmts)
}

func (d client) Run(ctx context.Context, stmts []driver.Statement) error {
	t, err := d.begin(ctx, d.pool, sql.LevelReadCommitted, false)
	if err != nil {
		return err
	}
	return d.finish(ctx, t, stmts)
}

func (d client) Begin(ctx context.Context, first []driver.Statement) (driver.Session[*sql.Tx], error) {
	t, err := d.begin(ctx, d.pool, sql.LevelDefault, true)
	if err != nil {
		return nil, err
	}
	if err := d.send(ctx, t.Tx(), first); err != nil {
		_ = t.Rollback(ctx) // err says more
		return nil, err
	}
	return session{t, d}, nil
}

func (d client) Exec(ctx context.Context, tx *sql.Tx, stmts []driver.Statement) error {
	if tx == nil {
		return check.Invalid("the transaction is nil")
	}
	if err := d.checkOpen(ctx, tx); err != nil {
		return err
	}
	return d.send(ctx, tx, stmts)
}

// finish runs last in t and commits, or else rolls back.
func (d client) finish(ctx context.Context, t transaction, last []driver.Statement) error {
	if err := d.send(ctx, t.Tx(), last); err != nil {
		_ = t.Rollback(ctx) // err says more
		return driver.BeforeCommit{Cause: err}
	}
	// From a commit, the context's error would not say whether it was sent.
	if err := ctx.Err(); err != nil {
		_ = t.Rollback(ctx) // as above
		return err
	}
	return t.commit(ctx)
}

type session struct {
	transaction
	client client
}

func (s session) Commit(ctx context.Context, last []driver.Statement) error {
	if err := s.reclaim(ctx, len(last) == 0); err != nil {
		_ = s.Rollback(ctx) // err says more
		return err
	}
	return s.client.finish(ctx, s.transaction, last)
}

// ended returns what sql.ErrTxDone means for a transaction begun in ctx, which
// database/sql rolls back when that ends. Other errors pass through.
func ended(ctx context.Context, err error) error {
	if errors.Is(err, sql.ErrTxDone) {
		return cmp.Or(ctx.Err(), fmt.Errorf("%w: %w", driver.ErrTxEnded, err))
	}
	return err
}
