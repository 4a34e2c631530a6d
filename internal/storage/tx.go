package storage

import (
	"context"
	"time"

	"github.com/onceward/onceward"
)

// DB is a database whose transactions have type Tx. store.DB is defined as this
// type, so (*engine.DB[Tx])(db) converts one without exporting these methods.
type DB[Tx any] struct {
	core   *Core
	driver Driver[Tx]
}

// Core returns the part of db that needs no transaction type.
func (db *DB[Tx]) Core() *Core { return db.core }

// Driver returns db's driver.
func (db *DB[Tx]) Driver() Driver[Tx] { return db.driver }

// Exec runs the statements in tx, which may be the user's own.
func (db *DB[Tx]) Exec(ctx context.Context, tx Tx, stmts ...Statement) error {
	if stmts = db.core.expandAll(stmts); len(stmts) == 0 {
		return nil
	}
	return db.core.explainInTx(ctx, db.driver.Exec(ctx, tx, stmts), false)
}

// Txn is a transaction that the library began.
type Txn[Tx any] struct {
	Tx Tx

	last  []Statement
	wakes pendingWakes
}

// AtCommit queues statements to be sent with COMMIT. Their results cannot stop
// the commit: only an error raised by the database does. A duplicate key there
// counts as a conflict.
func (t *Txn[Tx]) AtCommit(stmts ...Statement) { t.last = append(t.last, stmts...) }

// rollbackTimeout bounds a rollback, which must not use the caller's context:
// if that has ended, the driver would close the connection instead.
const rollbackTimeout = 5 * time.Second

// Transact runs fn in one transaction at the database's default isolation
// level, sending first with BEGIN. It commits if fn returns nil, and rolls back
// on an error or a panic. It does not retry: see Core.Retry.
//
// If the database failed, as opposed to fn, the error matches
// onceward.ErrUnavailable. Where it may be either, it is a blame.Symptom.
func (db *DB[Tx]) Transact(ctx context.Context, first []Statement, fn func(context.Context, *Txn[Tx]) error) (err error) {
	session, err := db.driver.Begin(ctx, db.core.expandAll(first))
	if err = db.core.explain(ctx, err); err != nil {
		if fault := db.core.Classify(err); fault == Locked || fault == Stopped && ctx.Err() == nil {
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
	if err := fn(context.WithValue(ctx, pendingWakesKey{}, &t.wakes), t); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	committing = true
	return db.core.explainInTx(ctx, session.Commit(ctx, db.core.expandAll(t.last)), true)
}
