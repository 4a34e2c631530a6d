package saga

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// execution is a worker's hold on one instance, from its claim until it ends,
// waits, or is lost. Every write checks the version that the one before left,
// so a worker that was overtaken changes nothing.
type execution[S, Tx any] struct {
	*Saga[S, Tx]
	shift  *shift
	record record // as last written
	lease  *lease.Lease

	// interrupt, while an action that may be cancelled runs, ends its context.
	interrupt atomic.Pointer[context.CancelCauseFunc]
}

// execute runs r, whose lease was asked for at asked, as far as it can go. It
// returns the last record that it knows to have been written.
func (s *Saga[S, Tx]) execute(sh *shift, r record, asked time.Time) record {
	e := &execution[S, Tx]{Saga: s, shift: sh, record: r}
	e.keepLease(asked)
	defer func() { e.lease.Stop() }()
	for e.advance() {
	}
	return e.record
}

func (e *execution[S, Tx]) keepLease(asked time.Time) {
	id, owner := e.record.id, e.record.owner
	e.lease = lease.Keep(e.shift.working, asked, e.crew.cfg.LeaseTime, func(ctx context.Context) (bool, error) {
		var held int64
		var cancelled bool
		err := e.crew.core.Run(ctx, e.crew.core.UseIndexes(), storage.Statement{
			SQL: renewSQL, Args: []any{id, owner, e.crew.cfg.LeaseTime.Microseconds()},
			Row: storage.Into(&cancelled, new(int64)), Affected: &held,
		})
		if interrupt := e.interrupt.Load(); cancelled && interrupt != nil {
			(*interrupt)(ErrCancelled)
		}
		return held > 0, err
	})
}

// advance takes one step, and reports whether this worker goes on.
func (e *execution[S, Tx]) advance() bool {
	r := e.record
	if e.shift.open.Err() != nil {
		c := e.next(r)
		c.release = true
		return e.save(c)
	}
	if !e.lease.Valid() {
		return e.reload()
	}
	if c := e.cancel(r); c != nil {
		return e.save(c)
	}

	kind := onceward.OpStep
	if r.status == StatusUndoing {
		kind = onceward.OpUndo
	}
	ctx, end := e.crew.core.Observe(onceward.WithOrigin(e.shift.working, r.origin),
		onceward.Operation{Kind: kind, Name: r.kind, SagaID: r.id, Step: r.step})
	began := time.Now()
	a, committed := e.try(ctx)
	a.took = time.Since(began)

	switch {
	case committed:
		end(onceward.Result{Outcome: onceward.OutcomeDone})
		return e.record.status.active()
	case a.Err == nil:
		defer end(onceward.Result{Outcome: onceward.OutcomeDone})
		return e.save(e.succeed(r, a))
	case a.stale:
		// The try counts only if it is to blame, and turns out not to have committed.
		if held := e.reload(); !held || e.record.version != r.version || a.Cause == blame.Interruption {
			end(onceward.Result{Outcome: onceward.OutcomeDeferred, Err: a.Err})
			return held
		}
	}
	c, outcome := e.fail(e.record, a)
	defer end(onceward.Result{Outcome: outcome, Err: a.Err})
	e.report(ctx, c, a.Err)
	return e.save(c)
}

func (e *execution[S, Tx]) report(ctx context.Context, c *change, err error) {
	log, message := e.crew.core.Log.InfoContext, "saga: a step failed, and the saga is being undone"
	switch {
	case c.status == StatusStuck:
		log, message = e.crew.core.Log.ErrorContext, "saga: stuck, until it is resumed"
	case c.release && c.event == "":
		return
	case c.release:
		log, message = e.crew.core.Log.WarnContext, "saga: an action failed, and will be tried again"
	}
	log(ctx, message, "kind", c.kind, "saga_id", c.id, "step", c.eventStep, "correlation_id", c.origin.CorrelationID, "error", err)
}

// outageDelay is the wait after the database has failed so many times in a row.
func outageDelay(failures int) time.Duration {
	return onceward.Backoff{Initial: 100 * time.Millisecond, Max: 2 * time.Second}.Delay(failures)
}

// save writes a checkpoint, and reports whether this worker goes on. It keeps
// trying through an outage, since losing the checkpoint repeats the action.
func (e *execution[S, Tx]) save(c *change) bool {
	for failures := 1; ; failures++ {
		got, err := e.crew.journal.commit(c, false)
		switch {
		case err == nil && got.written:
			e.saved(c, got)
			return c.kept()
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
func (e *execution[S, Tx]) saved(c *change, got receipt) {
	unnoticed := got.cancelled && !c.cancelled
	e.record = c.record
	e.record.version, e.record.cancelled = c.version+1, got.cancelled
	if !c.release {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	if unnoticed { // a cancel should not wait for the retry
		_ = e.crew.core.Run(ctx, storage.Statement{SQL: hurrySQL, Args: []any{c.id}}) // or else it does wait
	}
	e.crew.core.Wake(ctx, wakeSubject)
}

// reload settles any doubt about the lease or the last write, by reading the
// instance and renewing the lease if this worker still owns it.
func (e *execution[S, Tx]) reload() bool {
	e.lease.Stop()
	for failures := 1; ; failures++ {
		var r record
		asked := time.Now()
		ctx, cancel := context.WithTimeout(e.shift.working, statementTimeout)
		err := e.crew.core.Run(ctx, e.crew.core.UseIndexes(), storage.Statement{
			SQL: reloadSQL, Args: []any{e.record.id, e.record.owner, e.crew.cfg.LeaseTime.Microseconds()}, Row: r.scan,
		})
		cancel()
		switch {
		case err == nil && r.id == "":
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
		e.crew.core.Log.Warn("saga: a checkpoint waits for the database", "kind", e.kind, "saga_id", e.record.id, "error", err)
	}
	return loop.Sleep(e.shift.working, outageDelay(failures))
}
