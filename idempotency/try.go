package idempotency

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// hold is what a transaction learns when it claims a key.
type hold struct {
	found     lookup
	locked    bool
	overflow  bool   // the transaction may keep no more locks
	isolation string // on PostgreSQL
}

// try is one transaction's attempt at a key.
type try[T, Tx any] struct {
	*Atomic[T, Tx]
	hold
	claim    idempotencydb.Record
	messages outboxdb.Batch
	answer   answer[T]

	shared bool      // the transaction is the caller's, and may hold other keys
	began  time.Time // when the work did, or zero
	raced  bool      // another transaction recorded the key first, without its lock

	// stranded is a final failure whose transaction was lost before it could be
	// stored, and value is what came with it.
	stranded error
	value    T
}

// errAnswered ends a transaction that has an answer and nothing to write.
var errAnswered = errors.New("answered without work")

func (t *try[T, Tx]) end(err error) answer[T] {
	switch {
	case err == nil, errors.Is(err, errAnswered):
		return t.answer
	case t.lockLost(err) && !errors.Is(err, ErrLockLost):
		return failed[T](fmt.Errorf("%w: %w", ErrLockLost, err))
	}
	return failed[T](err)
}

func (t *try[T, Tx]) lockLost(err error) bool {
	return errors.Is(err, ErrLockLost) || t.db.Core().Classify(err) == storage.Expired
}

// withStranded returns err, behind the work's final failure if it had one.
func (t *try[T, Tx]) withStranded(err error) error {
	if t.stranded == nil {
		return err
	}
	return fmt.Errorf("%w (and the transaction is lost: %w)", t.stranded, err)
}

func (t *try[T, Tx]) inNewTx(ctx context.Context, work Work[T, Tx]) (err error) {
	defer func() { t.messages.Done(ctx, err) }()
	txCtx, cancel := ctx, context.CancelCauseFunc(nil)
	if !t.postgres() {
		txCtx, cancel = context.WithCancelCause(ctx)
		defer cancel(nil)
	}
	err = t.db.Transact(txCtx, t.claiming(), func(ctx context.Context, txn *storage.Txn[Tx]) error {
		defer t.watch(cancel)()
		last, err := t.perform(ctx, txn.Tx, work)
		txn.AtCommit(last...)
		return err
	})
	return blameLock(txCtx, err)
}

func (t *try[T, Tx]) inCallersTx(ctx context.Context, tx Tx, work Work[T, Tx]) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	defer func() { t.messages.Done(ctx, err) }()
	// Alone, so that it is known to exist whatever fails next.
	if err := t.exec(ctx, tx, beforeClaim.set()); err != nil {
		return err
	}
	kept := false
	defer func() {
		if kept || t.stranded != nil {
			return
		}
		// This also gives up the lock.
		if undoErr := t.undo(ctx, tx, beforeClaim); undoErr != nil && err != nil {
			if t.raced = false; errors.Is(err, errAnswered) {
				err = undoErr
			} else {
				err = fmt.Errorf("%w (and the transaction is lost: %w)", err, undoErr)
			}
		}
	}()

	if err := t.exec(ctx, tx, t.claiming()...); err != nil {
		return err
	}
	if t.overflow && !t.found.live {
		if err := t.exec(ctx, tx, t.peek(t.claim.ID), beforeWork.rollback()); err != nil {
			return err
		}
	}
	workCtx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer t.watch(cancel)()
	last, err := t.perform(workCtx, tx, work)
	if err != nil {
		return blameLock(workCtx, t.withStranded(err))
	}
	// The savepoint is gone if the work ended the transaction, and then nothing may be written.
	last = append([]storage.Statement{beforeWork.release()}, t.impatiently(last...)...)
	if err := t.exec(ctx, tx, append(last, beforeClaim.release())...); err != nil {
		t.raced = t.db.Core().Classify(err) == storage.Duplicate
		return t.unlessHeld(err)
	}
	kept = true
	if t.sweeper.due() {
		t.sweepIn(ctx, tx)
	}
	return nil
}

// impatiently keeps writes of the key's row from waiting on a transaction that has
// the key without its lock. A time-out of the context would lose the caller's own.
func (t *try[T, Tx]) impatiently(stmts ...storage.Statement) []storage.Statement {
	if !t.postgres() {
		return stmts
	}
	return slices.Concat([]storage.Statement{{SQL: impatientSQL}}, stmts, []storage.Statement{{SQL: patientSQL}})
}

// unlessHeld returns the error of impatient writes, or answers that the key is in progress.
func (t *try[T, Tx]) unlessHeld(err error) error {
	if t.db.Core().Classify(err) != storage.Locked {
		return err
	}
	t.answer = inProgress[T]()
	return errAnswered
}

// claiming returns the statements that fill in t.hold.
func (t *try[T, Tx]) claiming() []storage.Statement {
	if !t.postgres() {
		t.locked = true // by SQLite's write lock
		return []storage.Statement{t.found.read(t.claim.ID), beforeWork.set()}
	}
	// The read is a statement of its own: one that shared the lock's snapshot
	// could miss a result committed just before the lock was won.
	return []storage.Statement{t.lock(t.claim.ID, t.op.cfg.LockTime, t.shared), t.found.read(t.claim.ID), beforeWork.set()}
}

// perform runs work if the claim won the key, and returns the statements that
// record it. It sets t.answer.
func (t *try[T, Tx]) perform(ctx context.Context, tx Tx, work Work[T, Tx]) ([]storage.Statement, error) {
	switch {
	case t.found.live: // whoever has the lock, which may be another replay
		t.answer = t.op.replay(t.claim, t.found.Record)
		return nil, errAnswered
	case !t.locked:
		t.answer = inProgress[T]()
		return nil, errAnswered
	case t.isolation == "repeatable read" || t.isolation == "serializable":
		// The snapshot is older than the lock. Without this the work could run
		// into its own earlier effects, and report them as its failure.
		if err := t.exec(ctx, tx, append(t.impatiently(write(probeSQL, t.claim, 0)), beforeWork.rollback())...); err != nil {
			return nil, t.unlessHeld(err)
		}
	}

	t.began = time.Now()
	value, msgs, failure := work(ctx, tx)
	if failure != nil {
		if !isFinal(ctx, failure) {
			return nil, failure
		}
		if err := t.exec(ctx, tx, beforeWork.rollback()); err != nil {
			t.stranded, t.value = failure, value
			return nil, err
		}
		msgs = nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}

	record := t.claim
	var err error
	if t.answer, err = t.op.settle(ctx, &record, value, failure); err != nil {
		return nil, err
	}
	if t.messages, err = outboxdb.Prepare(ctx, t.db.Core(), msgs); err != nil {
		return nil, err
	}
	last := t.messages.After(write(insertSQL, record, t.op.cfg.Retention), insertWithMessageSQL)
	if t.found.exists {
		last = slices.Insert(last, 0, storage.Statement{SQL: deleteExpiredSQL, Args: []any{record.Key, record.Scope, record.Operation}})
	}
	return last, nil
}

// watch enforces the lock time on SQLite, which has no server to do it.
func (a *Atomic[T, Tx]) watch(cancel context.CancelCauseFunc) (stop func()) {
	if a.postgres() {
		return func() {}
	}
	timer := time.AfterFunc(a.op.cfg.LockTime, func() { cancel(ErrLockLost) })
	return func() { timer.Stop() }
}

// blameLock adds ErrLockLost to err if that is why ctx ended.
func blameLock(ctx context.Context, err error) error {
	if err != nil && errors.Is(context.Cause(ctx), ErrLockLost) {
		return fmt.Errorf("%w: %w", ErrLockLost, err)
	}
	return err
}

// exec runs the library's own statements in tx. They outlast ctx, because a
// driver closes the connection, and so the caller's transaction, to cancel one.
func (a *Atomic[T, Tx]) exec(ctx context.Context, tx Tx, stmts ...storage.Statement) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return a.db.Exec(ctx, tx, stmts...)
}

func (a *Atomic[T, Tx]) undo(ctx context.Context, tx Tx, to savepoint) error {
	if err := a.exec(ctx, tx, to.rollback()); err != nil {
		return err
	}
	return a.exec(ctx, tx, to.release())
}

// sweepIn prunes in the caller's transaction: asking for a second connection
// while it holds one could deadlock a small pool.
func (a *Atomic[T, Tx]) sweepIn(ctx context.Context, tx Tx) {
	err := a.exec(ctx, tx, beforeWork.set())
	if err == nil {
		if err = a.exec(ctx, tx, a.sweeper.statement(), beforeWork.release()); err != nil {
			err = errors.Join(err, a.undo(ctx, tx, beforeWork))
		}
	}
	a.sweeper.report(ctx, err)
}
