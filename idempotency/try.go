package idempotency

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// try is one transaction's attempt at a key.
type try[T, Tx any] struct {
	*Atomic[T, Tx]
	key      *idempotencydb.TxClaim
	claim    idempotencydb.Record
	messages outboxdb.Batch
	answer   answer[T]

	began time.Time // when the work did, or zero
	raced bool      // another transaction recorded the key first, without its lock

	// stranded is a final failure whose transaction was lost before it could be
	// stored, and value is what came with it.
	stranded error
	value    T
}

func (a *Atomic[T, Tx]) newTry(claim idempotencydb.Record) *try[T, Tx] {
	return &try[T, Tx]{Atomic: a, claim: claim, key: a.table.NewTxClaim(claim, a.op.cfg.LockTime)}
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
	return errors.Is(err, ErrLockLost) || t.table.LockExpired(err)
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
	txCtx, watchdog := t.key.Watch(ctx, ErrLockLost)
	defer watchdog.Close()
	err = t.db.Transact(txCtx, t.key.Lock(), func(ctx context.Context, txn *storage.Txn[Tx]) error {
		defer watchdog.Start()()
		record, err := t.perform(ctx, txn.Tx, work)
		txn.AtCommit(record)
		return err
	})
	return blameLock(txCtx, err)
}

func (t *try[T, Tx]) inCallersTx(ctx context.Context, tx Tx, work Work[T, Tx]) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	defer func() { t.messages.Done(ctx, err) }()
	exec := t.in(tx)
	if err := t.key.Enter(ctx, exec); err != nil {
		return err
	}
	kept := false
	defer func() {
		if kept || t.stranded != nil {
			return
		}
		if undoErr := t.key.Abandon(ctx, exec); undoErr != nil && err != nil {
			if t.raced = false; errors.Is(err, errAnswered) {
				err = undoErr
			} else {
				err = fmt.Errorf("%w (and the transaction is lost: %w)", err, undoErr)
			}
		}
	}()

	workCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	workCtx, watchdog := t.key.Watch(workCtx, ErrLockLost)
	defer watchdog.Close()
	defer watchdog.Start()()
	record, err := t.perform(workCtx, tx, work)
	if err != nil {
		return blameLock(workCtx, t.withStranded(err))
	}
	if t.raced, err = t.key.Keep(ctx, exec, record); err != nil {
		return t.unlessHeld(err)
	}
	kept = true
	t.table.SweepIn(ctx, exec)
	return nil
}

// unlessHeld returns err, or answers that the key is in progress if that is what it says.
func (t *try[T, Tx]) unlessHeld(err error) error {
	if !errors.Is(err, idempotencydb.ErrHeld) {
		return err
	}
	t.answer = inProgress[T]()
	return errAnswered
}

// perform runs work if the claim won the key, and returns the operation that
// records it. It sets t.answer.
func (t *try[T, Tx]) perform(ctx context.Context, tx Tx, work Work[T, Tx]) (storage.Op, error) {
	exec := t.in(tx)
	found, err := t.key.Resolve(ctx, exec)
	if err != nil {
		return nil, t.unlessHeld(err)
	}
	if found != nil {
		t.answer = t.op.replay(t.claim, *found)
		return nil, errAnswered
	}

	t.began = time.Now()
	value, msgs, failure := work(ctx, tx)
	if failure = safe.Error(failure); failure != nil {
		if !isFinal(ctx, failure) {
			return nil, failure
		}
		if err := exec(ctx, t.key.UndoWork()); err != nil {
			t.stranded, t.value = failure, value
			return nil, err
		}
		msgs = nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}

	record := t.claim
	if t.answer, err = t.op.settle(ctx, &record, value, failure); err != nil {
		return nil, err
	}
	if t.messages, err = outboxdb.New(t.db.Core()).Prepare(ctx, msgs); err != nil {
		return nil, err
	}
	return t.key.Record(record, t.op.cfg.Retention, t.messages), nil
}

// blameLock adds ErrLockLost to err if that is why ctx ended.
func blameLock(ctx context.Context, err error) error {
	if err != nil && errors.Is(context.Cause(ctx), ErrLockLost) {
		return fmt.Errorf("%w: %w", ErrLockLost, err)
	}
	return err
}

// in runs the library's own operations in tx. They outlast their context, because a
// driver closes the connection, and so the caller's transaction, to cancel one.
func (a *Atomic[T, Tx]) in(tx Tx) storage.Exec {
	return func(ctx context.Context, ops ...storage.Op) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		return a.db.Exec(ctx, tx, ops...)
	}
}
