package saga

import (
	"bytes"
	"errors"
	"slices"
	"strings"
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

	// used is a signal that it spent.
	used *sagadb.Signal

	// next, if set, is the checkpoint after a try that did not end its step.
	next *sagadb.Checkpoint
}

// next returns an unchanged checkpoint of r.
func (s *Saga[S, Tx]) next(r sagadb.Record) *sagadb.Checkpoint {
	return &sagadb.Checkpoint{Record: r, Retention: s.cfg.Retention}
}

// progress returns the checkpoint after an event that ends any run of failures.
func (s *Saga[S, Tx]) progress(r sagadb.Record, event EventKind) *sagadb.Checkpoint {
	c := s.next(r)
	c.Attempts, c.Doubt, c.LastError, c.Event, c.EventStep = 0, false, "", string(event), r.Step
	if c.FailedStep == "" {
		c.Failure = nil
	}
	c.TellParent, c.Flow.Phase.Stalled = r.Flow.Phase.Stalled, false
	return c
}

// suspend returns the checkpoint of an instance that waits. wait counts only if none has
// begun. listen says that news can end it.
func (s *Saga[S, Tx]) suspend(r sagadb.Record, wait sagadb.Wait, listen bool) *sagadb.Checkpoint {
	c := s.progress(r, "")
	c.Release, c.Suspend, c.Listen = true, true, listen
	if !r.Flow.Phase.Begun {
		c.Begin, c.Flow.Phase.Begun = &wait, true
	}
	if r.Status == sagadb.Running {
		if c.Status = sagadb.Waiting; c.Begin != nil {
			c.Event = string(EventWaiting)
		}
	}
	return c
}

// stick makes c stuck for a reason that is no failure of an action. A cancel that
// comes at the same moment still reaches it.
func stick(c *sagadb.Checkpoint, why error) {
	c.Status, c.LastError, c.Release, c.Suspend = sagadb.Stuck, check.ErrorText(why), true, true
	if c.FailedStep == "" {
		c.Failure = storederr.Encode(why)
	}
}

// pass moves c on from its step. One that had no effect is not undone later.
func (s *Saga[S, Tx]) pass(c *sagadb.Checkpoint, hadEffect bool) {
	if !hadEffect {
		c.Flow.Skipped = append(slices.Clip(c.Flow.Skipped), c.Step)
	}
	c.Flow.Phase = sagadb.Phase{}
	if c.Step = c.Neighbour(c.Step, 1); c.Step == "" {
		c.Status = sagadb.Done
	}
}

func failureEvent(r sagadb.Record) EventKind {
	if r.Status == sagadb.Undoing {
		return EventUndoFailed
	}
	return EventFailed
}

// irreversible reports whether the current step may have taken r past its point
// of no return, with nothing to undo that.
func irreversible[S any](r sagadb.Record, step Step[S]) bool {
	return step.PointOfNoReturn && mayHaveActed(r, step) && step.Do.call != nil && !step.Undo.isSet()
}

// mayHaveActed reports whether r's current step may have had an effect.
func mayHaveActed[S any](r sagadb.Record, step Step[S]) bool {
	switch {
	case step.Do.call != nil:
		return r.Doubt && applies(r)
	case step.Do.fork != nil:
		return r.Flow.Phase.Begun
	}
	// A step in our own database would have moved the checkpoint.
	return r.Flow.Phase.Heard
}

// cancel returns the checkpoint that obeys a request to cancel, or nil.
func (s *Saga[S, Tx]) cancel(r sagadb.Record) *sagadb.Checkpoint {
	step, known := s.step(r, r.Step)
	if !r.Cancelled || r.Status != sagadb.Running || r.NoReturn || irreversible(r, step) || r.Flow.Shapes[r.Step].Undecided {
		return nil
	}
	c := s.next(r)
	switch {
	case r.Step == "": // a child that was done
		last := r.Plan[strings.LastIndexByte(r.Plan, ' ')+1:]
		c.FailedStep, c.Failure, c.Doubt = last, storederr.Encode(ErrCancelled), false
		s.undoFrom(c, last)
	case !known && (r.Doubt || r.Flow.Phase != sagadb.Phase{}), step.Do.fork != nil && r.Flow.Phase.Begun:
		return nil // a parent first recalls its children
	default:
		s.turnBack(c, ErrCancelled)
	}
	return c
}

// succeed returns the checkpoint after the current action has taken effect.
func (s *Saga[S, Tx]) succeed(r sagadb.Record, a attempt) *sagadb.Checkpoint {
	c := s.progress(r, EventDone)
	c.StateChanged, c.State, c.Took, c.Used = !bytes.Equal(r.State, a.state), a.state, a.took, a.used
	switch step, _ := s.step(r, r.Step); {
	case r.Status == sagadb.Undoing:
		c.Event = string(EventUndone)
		s.undoFrom(c, r.Neighbour(r.Step, -1))
	case r.Flow.Phase.Expired && step.Do.await != nil:
		s.afterDeadline(c, step)
	default:
		c.NoReturn = r.NoReturn || step.PointOfNoReturn
		s.pass(c, true)
	}
	return c
}

// fail returns the checkpoint after a try that failed, and what to call that.
func (s *Saga[S, Tx]) fail(r sagadb.Record, a attempt) (*sagadb.Checkpoint, onceward.Outcome) {
	c := s.next(r)
	c.Doubt, c.LastError = r.Doubt || a.unsure, check.ErrorText(a.Err)
	c.Event, c.EventStep, c.Took, c.Used = string(failureEvent(r)), r.Step, a.took, a.used

	step, known := s.step(r, r.Step)
	// A refusal of a call under the same key settles what earlier tries left open.
	refused := a.Cause == blame.Refusal && !a.unsure
	reversible := known && r.Status == sagadb.Running && !r.NoReturn && !errors.Is(a.Err, errUnreadable) &&
		(refused || !irreversible(c.Record, step)) &&
		(a.used != nil || step.AfterDeadline != ThenPark) && // only its handler's refusal is no guess
		(!r.Flow.Phase.Expired || step.AfterDeadline == ThenUndo)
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
		if r.Flow.Phase.Expired && step.AfterDeadline == ThenPark {
			park(c)
		}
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
	step, _ := s.step(c.Record, from)
	acted := mayHaveActed(c.Record, step)
	if !acted {
		from = c.Neighbour(from, -1)
	}
	c.FailedStep, c.Failure, c.Attempts, c.Doubt, c.TellParent = c.Step, storederr.Encode(why), 0, false, true
	s.undoFrom(c, from)
	c.Flow.Phase.Begun = acted && step.Do.fork != nil
}

// undoFrom moves c back to the nearest step that needs undoing, or ends it.
func (s *Saga[S, Tx]) undoFrom(c *sagadb.Checkpoint, name string) {
	c.Flow.Phase = sagadb.Phase{}
	for ; name != ""; name = c.Neighbour(name, -1) {
		// A step that this worker does not know may have an undo in another's definition.
		step, known := s.step(c.Record, name)
		if (!known || step.Undo.isSet() || step.Do.fork != nil) && !slices.Contains(c.Flow.Skipped, name) {
			c.Status, c.Step = sagadb.Undoing, name
			return
		}
	}
	c.Status, c.Step = sagadb.Undone, ""
}
