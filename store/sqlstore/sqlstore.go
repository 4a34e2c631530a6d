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
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/internal/connect"
	"github.com/onceward/onceward/store/internal/spare"
)

// Postgres returns a DB on a PostgreSQL pool, which stays yours to close. It
// does not connect.
//
// While every connection of the pool is in use, the DB raises the pool's limit to
// open up to two more for its own statements.
func Postgres(pool *sql.DB, cfg store.Config) (*store.DB[*sql.Tx], error) {
	return newDB(pool, 1, postgres{}, dialect.Postgres, cfg)
}

// SQLite returns a DB on a SQLite file, best opened with [SQLiteDSN]. The pool
// stays yours to close.
//
// SQLite has one writer at a time, so transactions take turns: one must not
// wait for another that it began. The pool's limit may be raised as by [Postgres],
// unless it is 1.
//
// The DB takes over the commit hook of the pool's connections. SQLite ends a
// transaction by itself after some errors, and the hook keeps a callback's later
// statements from committing one by one. A wrapper around the driver hides the
// hook, unless its connections have a method Raw that returns the driver's.
func SQLite(pool *sql.DB, cfg store.Config) (*store.DB[*sql.Tx], error) {
	// A pool of one may be in memory, where a second connection is another database.
	return newDB(pool, 2, sqlite{turns: new(turns), lent: make(chan struct{}, 1)}, dialect.SQLite, cfg)
}

func newDB(db *sql.DB, leastForSpare int, d database, kind dialect.Dialect, cfg store.Config) (*store.DB[*sql.Tx], error) {
	if db == nil {
		return nil, check.Invalid("sqlstore: the pool is nil")
	}
	p := pool{db, leastForSpare}
	return connect.DB[*sql.Tx](client{database: d, pool: p, own: spare.NewLane(p), renewals: spare.NewLane(p)}, kind, cfg)
}

// purpose is what a transaction is for.
type purpose int

const (
	lending  purpose = iota // to the user's code, at the default isolation level
	running                 // the library's own statements, at READ COMMITTED
	renewing                // likewise, for leases
)

// database is what differs between databases under database/sql.
type database interface {
	Classify(err error) driver.Fault

	// begin starts a transaction that will write.
	begin(ctx context.Context, d client, use purpose) (transaction, error)

	capacity(p pool) driver.Capacity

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
	pool pool

	// Renewals have a lane to themselves, since other statements can wait for a row.
	own, renewals *lane
}

func (d client) lane(use purpose) *lane {
	if use == renewing {
		return d.renewals
	}
	return d.own
}

func (d client) Capacity() driver.Capacity { return d.capacity(d.pool) }

func (client) Listen(context.Context, string, func(), func(string)) error {
	return errors.ErrUnsupported
}

func (d client) Query(ctx context.Context, stmts []driver.Statement) (err error) {
	l := &loan{pool: d.pool, lane: d.own}
	defer func() { l.end(ctx, err) }()
	if len(stmts) == 1 {
		return d.send(ctx, l, stmts)
	}
	tx, err := l.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // nothing was written
	return d.send(ctx, tx, stmts)
}

func (d client) Run(ctx context.Context, stmts []driver.Statement) error {
	t, err := d.begin(ctx, d, running)
	if err != nil {
		return err
	}
	return d.finish(ctx, t, stmts)
}

func (d client) Renew(ctx context.Context, stmts []driver.Statement) (began time.Time, err error) {
	t, err := d.begin(ctx, d, renewing)
	if err != nil {
		return began, err
	}
	began = time.Now()
	return began, d.finish(ctx, t, stmts)
}

func (d client) Begin(ctx context.Context, first []driver.Statement) (driver.Session[*sql.Tx], error) {
	t, err := d.begin(ctx, d, lending)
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
