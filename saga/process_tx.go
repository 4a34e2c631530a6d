package saga

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
)

// InTurn calls fn with the transaction that t commits in, from a handler or any hook
// of a [Process]. What fn writes takes effect exactly once, with the rest of the turn.
// fn must not end tx or keep it.
//
// An error fails the turn, even if the handler ignores it, and all the turn's writes
// are undone before [ProcessConfig.OnError] runs. After a conflict or an outage of the
// database the turn is tried again, and that hook is not called.
//
// Tx is the database's type of transaction, or an interface that it implements. For
// any other, the error is permanent and matches [onceward.ErrInvalid].
func InTurn[S, Tx any](ctx context.Context, t *Turn[S], fn func(tx Tx) error) error {
	if t == nil || t.loan == nil {
		return onceward.Permanent(check.Invalid("saga: InTurn needs the Turn of a handler or a hook that has not returned"))
	}
	l := t.loan
	tx, fits := l.tx.(Tx)
	switch {
	case l.err != nil:
	case fn == nil:
		l.err = onceward.Permanent(check.Invalid("saga: InTurn needs a function"))
	case !fits:
		l.err = onceward.Permanent(check.Invalid("saga: InTurn was given a function for a %v, and the database's transaction is a %T", reflect.TypeFor[Tx](), l.tx))
	default:
		if l.err = l.begin(ctx); l.err == nil {
			err := safe.Call(func() error { return fn(tx) })
			l.err = cmp.Or(l.err, err) // fn may have called InTurn itself
		}
	}
	return l.err
}

// loan is a turn's use of the transaction.
type loan struct {
	tx    any
	begin func(context.Context) error // precedes each use
	err   error                       // of the use that failed
}

// lend calls fn, with t able to use the transaction.
func (d *delivery[S]) lend(t *Turn[S], fn func() error) error {
	l := &loan{tx: d.tx.native, begin: d.beginWrites}
	t.loan = l
	err := safe.Call(fn)
	t.loan = nil
	// The handler's own error may hide the cause, or call it permanent.
	if d.disrupted = d.disruptedBy(l.err); d.disrupted || err == nil {
		return l.err
	}
	return err
}

// disruptedBy reports whether the error of work in the transaction is a conflict, or
// may be an outage.
func (d *delivery[S]) disruptedBy(err error) bool {
	return d.scheduler.core.IsDisruption(err) || errors.Is(err, onceward.ErrUnavailable)
}

// beginWrites takes a savepoint, if the error hook may need one.
func (d *delivery[S]) beginWrites(ctx context.Context) error {
	if !d.recoverable || d.wrote {
		return nil
	}
	err := d.tx.exec(ctx, d.scheduler.table.BeginWrites())
	d.wrote = err == nil
	return err
}

// undoWrites takes back what a failed handler wrote.
func (d *delivery[S]) undoWrites(ctx context.Context) error {
	if d.recoverable = false; !d.wrote {
		return nil
	}
	if err := d.tx.exec(ctx, d.scheduler.table.UndoWrites()); err != nil {
		// As text, so that a mark on it does not park a message that the hook never saw.
		return fmt.Errorf("the handler failed (%s), and its writes could not be undone for the error hook: %w", check.ErrorText(d.failure), err)
	}
	return nil
}
