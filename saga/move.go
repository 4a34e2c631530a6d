package saga

import (
	"context"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
)

// move is what an execution does next: it saves a checkpoint, or tries an action. With
// neither, it has lost the instance.
type move struct {
	save *sagadb.Checkpoint

	// try reports whether it has committed its own checkpoint.
	try func(context.Context) (a attempt, committed bool)
}

// failed is the move that records a failure.
func failed(a attempt) move {
	return move{try: func(context.Context) (attempt, bool) { return a, false }}
}

// choose returns the next move.
func (e *execution[S, Tx]) choose() move {
	r := e.record
	if r.Flow.Damaged() {
		return failed(attempt{Finding: refusal(errUnreadable)})
	}
	if c := e.cancel(r); c != nil {
		return move{save: c}
	}
	step, known := e.step(r, r.Step)
	forward := r.Status == sagadb.Running
	asks := forward && (step.When != nil || r.Flow.Shapes[step.Name].Conditional) && !applies(r)
	if !known || !asks && step.Do.fork == nil && (!forward || !step.Do.waits()) {
		return move{try: e.try}
	}

	// The step needs a flow, even in an instance that began without one.
	e.record.Flow.Present = true
	if asks {
		wanted := false
		if a := e.ask(e.session.working, step, func(state S) { wanted = step.When == nil || step.When(state) }); a.Err != nil {
			return failed(a)
		}
		if !wanted {
			c := e.progress(e.record, EventSkipped)
			e.pass(c, false)
			return move{save: c}
		}
		// A call that may have been made must be undone, whatever When would say next time.
		if e.record.Flow.Phase.Applies = true; step.Do.call != nil {
			c := e.next(e.record)
			c.Doubt = false
			return move{save: c}
		}
	}

	ctx, cancel := context.WithTimeout(e.session.working, statementTimeout)
	defer cancel()
	m, err := move{try: e.try}, error(nil)
	switch {
	case step.Do.fork != nil:
		m, err = e.fork(ctx, step)
	case step.Do.await != nil:
		m, err = e.await(ctx, step)
	case step.Do.sleep != nil:
		m = e.sleep(e.session.working, step)
	}
	if err != nil {
		return failed(attempt{Finding: blame.Finding{Cause: blame.Outage, Err: err}})
	}
	return m
}

// applies reports whether r's step has begun, so that its When is not asked. That includes
// a step which was tried before a deploy gave it one.
func applies(r sagadb.Record) bool {
	phase := r.Flow.Phase
	return phase != sagadb.Phase{} || r.Doubt && !r.Flow.Shapes[r.Step].Conditional
}

// change runs the user's code on the state. That code has no other effect.
func (e *execution[S, Tx]) change(ctx context.Context, step Step[S], fn func(context.Context, *S) error) attempt {
	state, err := decodeState[S](e.record.State)
	if err != nil {
		return unreadable(err)
	}
	ctx, cancel := context.WithTimeout(ctx, step.Timeout)
	defer cancel()
	ctx, release := e.interruptible(ctx, step)
	defer release()
	try := blame.Try{Work: e.record.ID + "/" + step.Name, Err: e.run(ctx, func() error { return fn(ctx, &state) })}
	if found := e.blame(ctx, try); found.Err != nil {
		return attempt{Finding: found}
	}
	data, err := encodeState(&state, e.scheduler.core.Limits)
	if err != nil {
		return attempt{Finding: refusal(err), unsure: true}
	}
	return attempt{state: data}
}

// ask is change for code that only reads the state.
func (e *execution[S, Tx]) ask(ctx context.Context, step Step[S], fn func(S)) attempt {
	return e.change(ctx, step, func(_ context.Context, state *S) error {
		fn(*state)
		return nil
	})
}
