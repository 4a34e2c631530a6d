package saga

import (
	"context"
	"errors"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
)

// undoSuffix turns an action's key into its undo's.
const undoSuffix = "/undo"

// errUnreadable marks a stored state that no action can be given.
var errUnreadable = errors.New("unreadable state")

// try runs the current action once. committed says that its checkpoint is
// written too, as it is with one in the database.
func (e *execution[S, Tx]) try(ctx context.Context) (a attempt, committed bool) {
	r := e.record
	step, _ := e.step(r, r.Step)
	action, key := step.Do, r.SagaID()+"/"+r.Step
	if r.Status == sagadb.Undoing {
		action, key = step.Undo, key+undoSuffix
	}
	if !action.isSet() {
		return e.lack(ctx, key[len(r.SagaID())+1:]), false
	}
	return e.perform(ctx, step, action, key)
}

// perform runs a Call or an InTx.
func (e *execution[S, Tx]) perform(ctx context.Context, step Step[S], action Action[S], key string) (a attempt, committed bool) {
	r := e.record
	state, err := decodeState[S](r.State)
	if err != nil {
		return unreadable(err), false
	}
	if action.call == nil {
		return e.inTransaction(ctx, step, key, e.txStep(action.inTx.(txAction[S, Tx])))
	}
	ctx, cancel := context.WithTimeout(ctx, step.Timeout)
	defer cancel()
	return e.call(ctx, step, key, action.call, &state), false
}

func unreadable(err error) attempt {
	return attempt{Finding: refusal(fmt.Errorf("%w: %w", errUnreadable, err))}
}

// inTransaction tries work that commits with its checkpoint.
func (e *execution[S, Tx]) inTransaction(ctx context.Context, step Step[S], key string, work txWork[Tx]) (a attempt, committed bool) {
	ctx, cancel := context.WithTimeout(ctx, step.Timeout)
	defer cancel()
	try, overtaken := e.transact(ctx, step, work)
	if overtaken {
		return attempt{Finding: blame.Finding{Cause: blame.Interruption, Err: try.Err}, stale: true}, false
	}
	try.Work = key
	// A lost COMMIT may also be one of the action's own, in some other database.
	return attempt{Finding: e.blame(ctx, try), stale: errors.Is(try.Err, storage.ErrCommitUnknown)}, try.Err == nil
}

// interruptible returns a context that ends with the lease, and at a cancel that the saga
// can obey. Call release once the user's code has returned.
func (e *execution[S, Tx]) interruptible(ctx context.Context, step Step[S]) (_ context.Context, release func()) {
	ctx, interrupt := context.WithCancelCause(ctx)
	stop := context.AfterFunc(e.lease.Context(), func() { interrupt(lease.ErrLost) })
	// A parent's children decide whether it obeys.
	if r := e.record; r.Status == sagadb.Running && !r.NoReturn && !step.PointOfNoReturn && step.Do.fork == nil {
		e.interrupt.Store(&interrupt)
	}
	return ctx, func() {
		e.interrupt.Store(nil)
		stop()
		interrupt(nil)
	}
}

// call runs an action outside the database, for as long as the lease holds.
func (e *execution[S, Tx]) call(ctx context.Context, step Step[S], key string, fn func(context.Context, string, *S) error, state *S) attempt {
	ctx, release := e.interruptible(ctx, step)
	defer release()

	try := blame.Try{Work: key, Overrun: blame.OverrunVoidsMarks}
	try.Err = e.run(ctx, func() error { return fn(ctx, key, state) })
	if found := e.blame(ctx, try); found.Err != nil {
		// Only a refusal promises that the call had no effect.
		return attempt{Finding: found, unsure: !blame.IsRefusal(try.Err) || found.Cause != blame.Refusal}
	}
	data, err := encodeState(state, e.scheduler.core.Limits)
	if err != nil {
		return attempt{Finding: refusal(err), unsure: true}
	}
	return attempt{state: data}
}

func (e *execution[S, Tx]) blame(ctx context.Context, try blame.Try) blame.Finding {
	found := e.judge.Blame(ctx, try)
	if found.Cause == blame.Interruption {
		found.Err = fmt.Errorf("interrupted: %w", context.Cause(ctx))
	}
	return found
}

// refusal is the finding on a state that no further try can put right.
func refusal(err error) blame.Finding {
	return blame.Finding{Cause: blame.Refusal, Err: onceward.Permanent(err)}
}

// lack is the try of an action that this worker does not have. During a deploy
// another worker may have it, so such tries are counted apart from the action's.
func (e *execution[S, Tx]) lack(ctx context.Context, action string) attempt {
	err := fmt.Errorf("this worker's definition lacks the action %q: restore the step, as Retired if it is no longer wanted", action)
	ctx, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	before, unread := e.scheduler.table.CountRepeats(ctx, e.record.ID, err.Error())
	if unread != nil {
		return attempt{Finding: blame.Finding{Cause: blame.Outage, Err: err}}
	}
	return attempt{Finding: blame.Finding{Cause: blame.Failure, Err: err}, misses: before + 1}
}
