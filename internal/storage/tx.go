package storage

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
)

// DB is a database whose transactions have type Tx. store.DB is defined as this
// type, so (*storage.DB[Tx])(db) converts one without exporting these methods.
type DB[Tx any] struct {
	core   *Core
	driver driver.Driver[Tx]
}

// Core returns the part of db that needs no transaction type.
func (db *DB[Tx]) Core() *Core { return db.core }

// Driver returns db's driver.
func (db *DB[Tx]) Driver() driver.Driver[Tx] { return db.driver }

// Exec runs the operations in tx, which may be the user's own.
func (db *DB[Tx]) Exec(ctx context.Context, tx Tx, ops ...Op) error {
	stmts := db.core.statements(ops)
	if len(stmts) == 0 {
		return nil
	}
	return db.core.explainInTx(ctx, db.driver.Exec(ctx, tx, stmts), false)
}

// In returns Exec for one transaction.
func (db *DB[Tx]) In(tx Tx) Exec {
	return func(ctx context.Context, ops ...Op) error { return db.Exec(ctx, tx, ops...) }
}

// Txn is a transaction that the library began.
type Txn[Tx any] struct {
	Tx Tx

	last  []Op
	wakes pendingWakes
}

// AtCommit queues operations to ride on COMMIT. Their results cannot stop
// the commit: only an error raised by the database does. A duplicate key there
// counts as a conflict.
func (t *Txn[Tx]) AtCommit(ops ...Op) { t.last = append(t.last, ops...) }

// rollbackTimeout bounds a rollback, which must not use the caller's context:
// if that has ended, the driver would close the connection instead.
const rollbackTimeout = 5 * time.Second

// Transact runs fn in one transaction at the database's default isolation
// level, with first, which may be nil, riding on BEGIN. It commits if fn returns nil, and rolls back
// on an error or a panic. It does not retry: see Core.Retry.
// In a context from WithShare it first waits for its class's turn.
//
// If the database failed, as opposed to fn, the error matches
// onceward.ErrUnavailable. Where it may be either, it is a blame.Symptom.
func (db *DB[Tx]) Transact(ctx context.Context, first Op, fn func(context.Context, *Txn[Tx]) error) (err error) {
	leave, err := db.core.awaitShare(ctx)
	if err != nil {
		return db.core.explain(ctx, err)
	}
	defer leave()
	session, err := db.driver.Begin(ctx, db.core.statements([]Op{first}))
	if err = db.core.explain(ctx, err); err != nil {
		if fault := db.core.Classify(err); fault == driver.Locked || fault == driver.Stopped && ctx.Err() == nil {
			return onceward.Unavailable(err) // the library's tables are locked, or the server is overloaded
		}
		return err
	}
	committing := false
	defer func() {
		if committing {
			return
		}
		undo, cancel := context.WithTimeout(context.WithoutCancel(ctx), rollbackTimeout)
		defer cancel()
		if rollback := session.Rollback(undo); err != nil && ctx.Err() == nil {
			err = db.core.explainRollback(err, rollback)
		}
	}()

	t := &Txn[Tx]{Tx: session.Tx(), wakes: pendingWakes{core: db.core}}
	defer t.wakes.flush()
	if err := fn(context.WithValue(ctx, pendingWakesKey{db.core}, &t.wakes), t); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	committing = true
	return db.core.explainInTx(ctx, session.Commit(ctx, db.core.statements(t.last)), true)
}
