package saga

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// execution is a worker's hold on one instance, from its claim until it ends,
// waits, or is lost. Every write checks the version that the one before left,
// so a worker that was overtaken changes nothing.
type execution[S, Tx any] struct {
	*Saga[S, Tx]
	session *session
	record  sagadb.Record // as last written
	last    *sagadb.Checkpoint
	lease   *lease.Lease
	trial   *probation.Trial // until its first try after a takeover has ended

	// interrupt, while an action that may be cancelled runs, ends its context.
	interrupt atomic.Pointer[context.CancelCauseFunc]
}

// execute runs r, whose lease was asked for at asked, as far as it can go. It
// returns the last record that it knows to have been written.
func (s *Saga[S, Tx]) execute(sess *session, r sagadb.Record, asked time.Time) sagadb.Record {
	e := &execution[S, Tx]{Saga: s, session: sess, record: r}
	e.keepLease(asked)
	defer func() { e.lease.Stop() }()
	for going := !sagadb.TookOver(r.Owner) || e.standTrial(); going; {
		going = e.advance()
	}
	e.endTrial()
	return e.record
}

func (e *execution[S, Tx]) keepLease(asked time.Time) {
	id, owner := e.record.ID, e.record.Owner
	e.lease = lease.Keep(e.session.working, asked, e.scheduler.cfg.LeaseTime, func(ctx context.Context) (bool, error) {
		renewal, err := e.scheduler.table.Renew(ctx, id, owner, e.scheduler.cfg.LeaseTime)
		if interrupt := e.interrupt.Load(); renewal.Cancelled && interrupt != nil {
			(*interrupt)(ErrCancelled)
		}
		return renewal.Held, err
	})
}

// advance takes one step, and reports whether this worker goes on.
func (e *execution[S, Tx]) advance() bool {
	r := e.record
	if e.session.open.Err() != nil {
		c := e.next(r)
		c.Release = true
		return e.save(c)
	}
	if !e.lease.Valid() {
		return e.reload()
	}
	m := e.choose()
	if m.try == nil {
		return m.save != nil && e.save(m.save)
	}

	ctx, end := e.observe()
	ctx = e.trial.Context(ctx)
	e.court.Turns.Yield(ctx)
	began := time.Now()
	a, committed := m.try(ctx)
	defer e.endTrial()
	a.took = time.Since(began)

	switch {
	case committed:
		end(e.conclude(ctx, r, e.last))
		return e.last.Kept()
	case a.Err == nil:
		c := a.next
		if c == nil {
			c = e.succeed(e.record, a)
		}
		defer end(e.conclude(ctx, r, c))
		return e.save(c)
	case a.stale:
		// The try counts only if it is to blame, and turns out not to have committed.
		if held := e.reload(); !held || e.record.Version != r.Version || a.Cause == blame.Interruption {
			end(onceward.Result{Outcome: onceward.OutcomeDeferred, Err: a.Err})
			return held
		}
	}
	c, outcome := e.fail(e.record, a)
	defer end(onceward.Result{Outcome: outcome, Err: a.Err})
	e.report(ctx, c, a.Err)
	return e.save(c)
}

// conclude returns the result of a try that led from r to c with no error of its own. A
// deadline or a child can still have made the saga stuck, or turned it back.
func (e *execution[S, Tx]) conclude(ctx context.Context, r sagadb.Record, c *sagadb.Checkpoint) onceward.Result {
	result := onceward.Result{Outcome: onceward.OutcomeFailed}
	switch {
	case c.Status == sagadb.Stuck:
		result.Outcome = onceward.OutcomeParked
	case c.FailedStep == r.FailedStep:
		return onceward.Result{Outcome: onceward.OutcomeDone}
	}
	result.Err = errors.New(c.LastError)
	e.report(ctx, c, result.Err)
	return result
}

// observe begins the operation of the current action.
func (e *execution[S, Tx]) observe() (context.Context, func(onceward.Result)) {
	r, kind := &e.record, onceward.OpStep
	if r.Status == sagadb.Undoing {
		kind = onceward.OpUndo
	}
	return e.scheduler.core.Observe(storage.WithShare(onceward.WithOrigin(e.session.working, r.Origin), e.share),
		onceward.Operation{Kind: kind, Name: e.kind, SagaID: r.SagaID(), Step: r.Step})
}

// run calls the user's action.
func (e *execution[S, Tx]) run(ctx context.Context, action func() error) error {
	id, step := e.record.ID, e.record.Step
	defer loop.Watch(ctx, func() {
		e.scheduler.core.Log.ErrorContext(ctx, "saga: an action has not returned, though its context has ended", "kind", e.kind, "saga_id", id, "step", step)
	})()
	return safe.Call(action)
}

func (e *execution[S, Tx]) report(ctx context.Context, c *sagadb.Checkpoint, err error) {
	log, message := e.scheduler.core.Log.InfoContext, "saga: a step failed, and the saga is being undone"
	switch {
	case c.Status == sagadb.Stuck:
		log, message = e.scheduler.core.Log.ErrorContext, "saga: stuck, until it is resumed"
	case c.Release && c.Event == "":
		if !e.reminder.Due(c.EventStep, blame.LongWait) {
			return
		}
		log, message = e.scheduler.core.Log.WarnContext, "saga: an action keeps being put off, and spends no attempts: fix the cause, or park the saga"
	case c.Release:
		log, message = e.scheduler.core.Log.WarnContext, "saga: an action failed, and will be tried again"
	}
	log(ctx, message, "kind", c.Kind, "saga_id", c.ID, "step", c.EventStep, "correlation_id", c.Origin.CorrelationID, "error", err)
}

// outageDelay is the wait after the database has failed so many times in a row.
func outageDelay(failures int) time.Duration {
	return onceward.Backoff{Initial: 100 * time.Millisecond, Max: 2 * time.Second}.Delay(failures)
}

// save writes a checkpoint, and reports whether this worker goes on. It keeps
// trying through an outage, since losing the checkpoint repeats the action.
func (e *execution[S, Tx]) save(c *sagadb.Checkpoint) bool {
	for failures := 1; ; failures++ {
		got, err := e.scheduler.groupCommit.commit(c, false)
		switch {
		case err == nil && got.Written:
			e.saved(c, got)
			return c.Kept()
		case err == nil && failures > 1:
			return e.reload() // the try whose reply was lost may have been written
		case err == nil:
			return false
		case !e.pause(failures, err):
			return false
		}
	}
}

// saved makes c, which is written, the record.
func (e *execution[S, Tx]) saved(c *sagadb.Checkpoint, got sagadb.Receipt) {
	unnoticed := got.Cancelled && !c.Cancelled
	e.observeWait(c)
	e.record, e.last = c.Record, c
	e.record.Signal = nil
	e.record.Version, e.record.Cancelled, e.record.Wakes = c.Version+1, got.Cancelled, got.Wakes
	if c.Begin != nil || !c.Flow.Phase.Begun {
		e.record.Since, e.record.Until = time.Time{}, time.Time{}
	}
	if c.Status.Settled() {
		e.scheduler.waiters.tell(&e.record)
	}
	if c.SendsNews() || c.Suspend && (unnoticed || got.Wakes != c.Wakes || e.endsSoon(c)) {
		e.scheduler.core.Wake(context.Background(), sagadb.Subject)
	}
	if !c.Release || c.Suspend {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	if unnoticed { // a cancel should not wait for the retry
		_ = e.scheduler.table.Hurry(ctx, c.ID) // or else it does wait
	}
	e.scheduler.core.Wake(ctx, sagadb.Subject)
}

// endsSoon reports whether a wait may be over before a poll would find it.
func (e *execution[S, Tx]) endsSoon(c *sagadb.Checkpoint) bool {
	soon := max(time.Second, e.scheduler.cfg.PollInterval)
	switch w := c.Begin; {
	case w == nil:
		return !c.Until.IsZero() && c.Until.Sub(c.Now) < soon
	case w.Until.IsZero():
		return w.For > 0 && w.For < soon
	default:
		return true // the clock here may differ
	}
}

// reload settles any doubt about the lease or the last write, by reading the
// instance and renewing the lease if this worker still owns it.
func (e *execution[S, Tx]) reload() bool {
	e.lease.Stop()
	for failures := 1; ; failures++ {
		asked := time.Now()
		ctx, cancel := context.WithTimeout(e.session.working, statementTimeout)
		r, err := e.scheduler.table.Reload(ctx, e.record.ID, e.record.Owner, e.scheduler.cfg.LeaseTime)
		cancel()
		switch {
		case err == nil && r.ID == "":
			return false
		case err == nil:
			e.record = r
			e.keepLease(asked)
			return true
		case !e.pause(failures, err):
			return false
		}
	}
}

// pause waits out an outage, and reports false if the worker must stop instead.
func (e *execution[S, Tx]) pause(failures int, err error) bool {
	if failures == 1 {
		e.scheduler.core.Log.Warn("saga: a checkpoint waits for the database", "kind", e.kind, "saga_id", e.record.ID, "error", err)
	}
	return loop.Sleep(e.session.working, outageDelay(failures))
}
