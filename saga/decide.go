package saga

import (
	"bytes"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/work/blame"
)

// This file is the rules of a step saga: what record follows from a try. It
// does no I/O.

// attempt is how one try of an action ended.
type attempt struct {
	blame.Finding
	state []byte // after a success
	took  time.Duration

	// unsure says that it failed, but may have taken effect.
	unsure bool

	// stale says that only the database knows where the instance stands.
	stale bool

	// misses is how many tries in a row have found no action to run.
	misses int
}

// next returns an unchanged checkpoint of r.
func (s *Saga[S, Tx]) next(r record) *change {
	return &change{record: r, retention: s.cfg.Retention}
}

// irreversible reports whether the current step may have taken r past its point
// of no return, with nothing to undo that.
func irreversible[S any](r record, step Step[S]) bool {
	return step.PointOfNoReturn && r.doubt && step.Do.call != nil && !step.Undo.isSet()
}

// cancel returns the checkpoint that obeys a request to cancel, or nil.
func (s *Saga[S, Tx]) cancel(r record) *change {
	step, known := s.steps[r.step]
	if !r.cancelled || r.status != StatusRunning || r.noReturn || irreversible(r, step) || !known && r.doubt {
		return nil
	}
	c := s.next(r)
	s.turnBack(c, ErrCancelled)
	return c
}

// succeed returns the checkpoint after the current action has taken effect.
func (s *Saga[S, Tx]) succeed(r record, a attempt) *change {
	c := s.next(r)
	c.stateChanged, c.state = !bytes.Equal(r.state, a.state), a.state
	c.attempts, c.doubt, c.lastError = 0, false, ""
	c.eventStep, c.took = r.step, a.took
	if r.status == StatusUndoing {
		c.event = EventUndone
		s.undoFrom(c, r.neighbour(r.step, -1))
		return c
	}
	c.event, c.noReturn, c.failure = EventDone, r.noReturn || s.steps[r.step].PointOfNoReturn, nil
	if c.step = r.neighbour(r.step, 1); c.step == "" {
		c.status = StatusDone
	}
	return c
}

// fail returns the checkpoint after a try that failed, and what to call that.
func (s *Saga[S, Tx]) fail(r record, a attempt) (*change, onceward.Outcome) {
	c := s.next(r)
	c.doubt, c.lastError = r.doubt || a.unsure, check.ErrorText(a.Err)
	c.event, c.eventStep, c.took = EventFailed, r.step, a.took
	if r.status == StatusUndoing {
		c.event = EventUndoFailed
	}

	step, known := s.steps[r.step]
	// A refusal of a call under the same key settles what earlier tries left open.
	refused := a.Cause == blame.Refusal && !a.unsure
	reversible := known && r.status == StatusRunning && !r.noReturn && !errors.Is(a.Err, errUnreadable) &&
		(refused || !irreversible(c.record, step))
	policy := blame.Policy{MaxAttempts: s.cfg.MaxAttempts, Backoff: s.cfg.Backoff}
	if reversible {
		policy = blame.Policy{MaxAttempts: step.MaxAttempts, Backoff: step.Backoff}
	}
	v := policy.Apply(a.Finding, r.attempts)
	switch {
	case a.misses > 0:
		v = policy.Apply(a.Finding, a.misses-1)
	case v.Cause == blame.Interruption:
		v.Delay = 0
	default:
		c.attempts = v.Attempts
	}

	switch {
	case v.Outcome != onceward.OutcomeParked:
		c.release, c.due = true, v.Delay
		if v.Outcome == onceward.OutcomeDeferred && c.lastError == r.lastError {
			c.event = "" // an outage would fill the history
		}
		return c, v.Outcome
	case reversible:
		s.turnBack(c, a.Err)
		return c, onceward.OutcomeFailed
	case r.status == StatusRunning:
		c.failure = storederr.Encode(a.Err)
	}
	c.status = StatusStuck
	return c, onceward.OutcomeParked
}

// turnBack starts undoing, from the current step if it may have taken effect.
func (s *Saga[S, Tx]) turnBack(c *change, why error) {
	from := c.step
	// A step in our own database would have moved the checkpoint.
	if !c.doubt || s.steps[from].Do.call == nil {
		from = c.neighbour(from, -1)
	}
	c.failedStep, c.failure, c.attempts, c.doubt = c.step, storederr.Encode(why), 0, false
	s.undoFrom(c, from)
}

// undoFrom moves c back to the nearest step that needs undoing, or ends it.
func (s *Saga[S, Tx]) undoFrom(c *change, name string) {
	for ; name != ""; name = c.neighbour(name, -1) {
		// A step that this worker does not know may have an undo in another's definition.
		if step, known := s.steps[name]; !known || step.Undo.isSet() {
			c.status, c.step = StatusUndoing, name
			return
		}
	}
	c.status, c.step = StatusUndone, ""
}
