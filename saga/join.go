package saga

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/jsonmerge"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
)

// join returns a parent's move, given how its step's children stand. It goes by that
// alone, and never by what woke it, so news may be repeated or come in any order.
//
// A parent turns back only once its children have ended. Until then one of them may yet
// pass its point of no return. cancelled says that it has a cancel, and none has so far.
func (e *execution[S, Tx]) join(step Step[S], children []sagadb.Child, cancelled bool) move {
	r := e.record
	undoing := r.Status == sagadb.Undoing
	noReturn := slices.ContainsFunc(children, func(c sagadb.Child) bool { return c.NoReturn })
	recall := undoing || r.Flow.Phase.Recalled
	if !recall && !r.NoReturn && (cancelled || slices.ContainsFunc(children, func(c sagadb.Child) bool { return c.FailedStep != "" })) {
		// An order to undo cannot be taken back, so the decision is saved first.
		c := e.progress(r, "")
		c.Flow.Phase.Recalled = true
		return move{save: c}
	}
	if c := e.awaitChildren(step, children, recall); c != nil {
		return move{save: c}
	}

	// After a recall, any that is done is past its point of no return.
	done := slices.DeleteFunc(slices.Clone(children), func(c sagadb.Child) bool { return c.Status != sagadb.Done })
	switch {
	case !undoing && len(done) == len(children):
		e.record.NoReturn = r.NoReturn || noReturn
	case !undoing:
		why := causeOf(children)
		c := e.progress(r, EventFailed)
		c.LastError = check.ErrorText(why)
		e.turnBack(c, why)
		return decided(c)
	case len(done) > 0 && !r.Flow.Phase.Mixed:
		c := e.progress(r, EventUndoFailed)
		c.Flow.Phase.Mixed = true
		stick(c, fmt.Errorf("%d of %d cannot be undone (%s): reverse each by hand, and then resume %s to undo the rest",
			len(done), len(children), namesOf(done), r.ID))
		return decided(c)
	}
	return move{try: func(ctx context.Context) (attempt, bool) { return e.gather(ctx, step, children), false }}
}

// decided is the move that reports c as the outcome of a try.
func decided(c *sagadb.Checkpoint) move {
	return move{try: func(context.Context) (attempt, bool) { return attempt{next: c}, false }}
}

// awaitChildren returns the checkpoint of a parent that waits, or nil if no child has
// anything left to do. recall says that they are to be undone.
func (e *execution[S, Tx]) awaitChildren(step Step[S], children []sagadb.Child, recall bool) *sagadb.Checkpoint {
	r := e.record
	c := e.suspend(r, sagadb.Wait{}, true)
	var stuck *sagadb.Child
	live := false
	for _, child := range children {
		switch {
		case recall && !child.NoReturn && child.FailedStep == "" && (!child.Cancelled || child.Status == sagadb.Done):
			c.Undo = append(c.Undo, child.ID)
		case child.Status.Ended():
			continue
		case child.Status == sagadb.Stuck:
			stuck = cmp.Or(stuck, &child)
		case step.Do.fork.branches != nil && r.Flow.Shapes[child.Plan].Signal != "":
			c.Wake = append(c.Wake, child.ID) // signals come to the parent
		}
		live = true
	}
	if !live {
		return nil
	}
	if step.Do.fork.branches != nil && !r.Flow.Phase.Begun {
		c.Refresh = c.Undo // an undo sees what later steps did to the state
	}
	if stuck != nil {
		cause := errors.New(stuck.Error)
		if stuck.FailedStep == "" && len(stuck.Failure) > 0 {
			cause = storederr.Decode(stuck.Failure)
		}
		stick(c, fmt.Errorf("%s is stuck: %w", nameOf(*stuck), cause))
		c.Flow.Phase.Stalled = true
		if c.LastError != r.LastError {
			c.Event = string(failureEvent(r))
		}
	}
	return c
}

// causeOf returns the failure of the child that made the others turn back.
func causeOf(children []sagadb.Child) error {
	for _, c := range children {
		if c.FailedStep != "" && !c.Cancelled {
			return fmt.Errorf("%s: %w", nameOf(c), storederr.Decode(c.Failure))
		}
	}
	return ErrCancelled
}

func namesOf(children []sagadb.Child) string {
	const most = 10
	var names []string
	for _, c := range children[:min(len(children), most)] {
		names = append(names, nameOf(c))
	}
	if len(children) > most {
		names = append(names, "the others that are done")
	}
	return strings.Join(names, ", ")
}

func nameOf(c sagadb.Child) string {
	if strings.HasSuffix(c.Kind, sagadb.BranchSuffix) {
		return "branch " + c.Plan
	}
	return fmt.Sprintf("child %s %q", c.Kind, c.Key)
}

// gather brings the states of a step's children or branches into the parent's.
func (e *execution[S, Tx]) gather(ctx context.Context, step Step[S], children []sagadb.Child) attempt {
	f, undoing := step.Do.fork, e.record.Status == sagadb.Undoing
	if f.branches == nil && (undoing || f.done == nil) {
		return attempt{state: e.record.State}
	}
	a := e.change(ctx, step, func(ctx context.Context, state *S) error {
		if f.branches != nil {
			return e.merge(ctx, state, children)
		}
		return e.eachState(ctx, children, func(c sagadb.Child, data []byte) error { return onceward.Permanent(f.done(state, c.Key, data)) })
	})
	switch {
	case a.Cause != blame.Refusal:
	case undoing:
		return attempt{state: e.record.State} // every undo has run, and no retry would fix the state
	case e.record.NoReturn && errors.Is(a.Err, errClash):
		c := e.progress(e.record, EventFailed)
		c.Flow.Phase.Mixed = true
		stick(c, fmt.Errorf("%w, and resume %s to keep the other's value", a.Err, e.record.ID))
		return attempt{next: c}
	}
	return a
}

var errClash = errors.New("it and another branch both changed")

// merge applies to state what each branch did to its copy.
func (e *execution[S, Tx]) merge(ctx context.Context, state *S, branches []sagadb.Child) error {
	limits := e.scheduler.core.Limits
	// All are encoded afresh, so that a field which a deploy added is no change.
	base, err := encodeState(state, limits)
	if err != nil {
		return onceward.Permanent(err)
	}
	merged := base
	err = e.eachState(ctx, branches, func(branch sagadb.Child, data []byte) error {
		own, err := decodeState[S](data)
		if err == nil {
			data, err = encodeState(&own, limits)
		}
		if err != nil {
			return onceward.Permanent(err)
		}
		var clash string
		if merged, clash = jsonmerge.Merge(base, merged, data); clash != "" && e.record.Status == sagadb.Running && !e.record.Flow.Phase.Mixed {
			return onceward.Permanent(fmt.Errorf("%w %.200s: give each its own field", errClash, clash))
		}
		return nil
	})
	if err != nil {
		return err
	}
	*state, err = decodeState[S](merged)
	return onceward.Permanent(err)
}

// eachState reads the children's states, a few at a time.
func (e *execution[S, Tx]) eachState(ctx context.Context, children []sagadb.Child, each func(sagadb.Child, []byte) error) error {
	for page := range slices.Chunk(children, 32) {
		ids := make([]string, len(page))
		for i, c := range page {
			ids[i] = c.ID
		}
		states, err := e.scheduler.table.States(ctx, ids)
		if err != nil {
			return onceward.Unavailable(err)
		}
		for _, c := range page {
			if err := each(c, states[c.ID]); err != nil {
				return fmt.Errorf("%s: %w", nameOf(c), err)
			}
		}
	}
	return nil
}
