package saga

import (
	"bytes"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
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
func (s *Saga[S, Tx]) next(r sagadb.Record) *sagadb.Checkpoint {
	return &sagadb.Checkpoint{Record: r, Retention: s.cfg.Retention}
}

// irreversible reports whether the current step may have taken r past its point
// of no return, with nothing to undo that.
func irreversible[S any](r sagadb.Record, step Step[S]) bool {
	return step.PointOfNoReturn && r.Doubt && step.Do.call != nil && !step.Undo.isSet()
}

// cancel returns the checkpoint that obeys a request to cancel, or nil.
func (s *Saga[S, Tx]) cancel(r sagadb.Record) *sagadb.Checkpoint {
	step, known := s.steps[r.Step]
	if !r.Cancelled || r.Status != sagadb.Running || r.NoReturn || irreversible(r, step) || !known && r.Doubt {
		return nil
	}
	c := s.next(r)
	s.turnBack(c, ErrCancelled)
	return c
}

// succeed returns the checkpoint after the current action has taken effect.
func (s *Saga[S, Tx]) succeed(r sagadb.Record, a attempt) *sagadb.Checkpoint {
	c := s.next(r)
	c.StateChanged, c.State = !bytes.Equal(r.State, a.state), a.state
	c.Attempts, c.Doubt, c.LastError = 0, false, ""
	c.EventStep, c.Took = r.Step, a.took
	if r.Status == sagadb.Undoing {
		c.Event = string(EventUndone)
		s.undoFrom(c, r.Neighbour(r.Step, -1))
		return c
	}
	c.Event, c.NoReturn, c.Failure = string(EventDone), r.NoReturn || s.steps[r.Step].PointOfNoReturn, nil
	if c.Step = r.Neighbour(r.Step, 1); c.Step == "" {
		c.Status = sagadb.Done
	}
	return c
}

// fail returns the checkpoint after a try that failed, and what to call that.
func (s *Saga[S, Tx]) fail(r sagadb.Record, a attempt) (*sagadb.Checkpoint, onceward.Outcome) {
	c := s.next(r)
	c.Doubt, c.LastError = r.Doubt || a.unsure, check.ErrorText(a.Err)
	c.Event, c.EventStep, c.Took = string(EventFailed), r.Step, a.took
	if r.Status == sagadb.Undoing {
		c.Event = string(EventUndoFailed)
	}

	step, known := s.steps[r.Step]
	// A refusal of a call under the same key settles what earlier tries left open.
	refused := a.Cause == blame.Refusal && !a.unsure
	reversible := known && r.Status == sagadb.Running && !r.NoReturn && !errors.Is(a.Err, errUnreadable) &&
		(refused || !irreversible(c.Record, step))
	policy := blame.Policy{MaxAttempts: s.cfg.MaxAttempts, Backoff: s.cfg.Backoff}
	if reversible {
		policy = blame.Policy{MaxAttempts: step.MaxAttempts, Backoff: step.Backoff}
	}
	v := policy.Apply(a.Finding, r.Attempts)
	switch {
	case a.misses > 0:
		v = policy.Apply(a.Finding, a.misses-1)
	case v.Cause == blame.Interruption:
		v.Delay = 0
	default:
		c.Attempts = v.Attempts
	}

	switch {
	case v.Outcome != onceward.OutcomeParked:
		c.Release, c.Due = true, v.Delay
		if v.Outcome == onceward.OutcomeDeferred && c.LastError == r.LastError {
			c.Event = "" // an outage would fill the history
		}
		return c, v.Outcome
	case reversible:
		s.turnBack(c, a.Err)
		return c, onceward.OutcomeFailed
	case r.Status == sagadb.Running:
		c.Failure = storederr.Encode(a.Err)
	}
	c.Status = sagadb.Stuck
	return c, onceward.OutcomeParked
}

// convict returns the checkpoint of an instance whose action keeps killing its process.
// It is not undone, since an operator must learn of that.
func (s *Saga[S, Tx]) convict(r sagadb.Record, why error) *sagadb.Checkpoint {
	c := s.next(r)
	c.Status, c.LastError, c.Event, c.EventStep = sagadb.Stuck, check.ErrorText(why), string(EventUndoFailed), r.Step
	if r.Status == sagadb.Running {
		c.Event, c.Failure = string(EventFailed), storederr.Encode(why)
	}
	return c
}

// turnBack starts undoing, from the current step if it may have taken effect.
func (s *Saga[S, Tx]) turnBack(c *sagadb.Checkpoint, why error) {
	from := c.Step
	// A step in our own database would have moved the checkpoint.
	if !c.Doubt || s.steps[from].Do.call == nil {
		from = c.Neighbour(from, -1)
	}
	c.FailedStep, c.Failure, c.Attempts, c.Doubt = c.Step, storederr.Encode(why), 0, false
	s.undoFrom(c, from)
}

// undoFrom moves c back to the nearest step that needs undoing, or ends it.
func (s *Saga[S, Tx]) undoFrom(c *sagadb.Checkpoint, name string) {
	for ; name != ""; name = c.Neighbour(name, -1) {
		// A step that this worker does not know may have an undo in another's definition.
		if step, known := s.steps[name]; !known || step.Undo.isSet() {
			c.Status, c.Step = sagadb.Undoing, name
			return
		}
	}
	c.Status, c.Step = sagadb.Undone, ""
}
