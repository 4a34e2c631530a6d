package saga

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
)

// Await returns an action that waits for a value of sig, and passes it to fn, which may
// be nil. A value that came early is used at once. While it waits, the saga is only a row.
//
// The deadline is within after the wait begins, on the database's clock. Zero means none.
// Either a value is used or the deadline passes, never both: see [Step.AfterDeadline].
//
// fn may run again after a crash, so it should change nothing but the state. To undo the
// saga, as for a rejection, it returns [onceward.Permanent]. To wait for a further value,
// with the same deadline, it returns [ErrKeepWaiting]. After any other error it is tried
// again with the same value.
func Await[S, T any](sig Signal[T], within time.Duration, fn func(ctx context.Context, state *S, value T) error) Action[S] {
	return Action[S]{await: &await[S]{signal: sig.name, within: within, sample: sig,
		bind: func(payload []byte, headers map[string]string) (func(context.Context, *S) error, error) {
			value, err := decodeSignal[T](payload, headers)
			return func(ctx context.Context, state *S) error {
				if fn == nil {
					return nil
				}
				return fn(ctx, state, value)
			}, err
		},
	}}
}

// Then says what becomes of a saga once the deadline of an [Await] has passed.
type Then int

// What can follow a deadline.
const (
	// ThenUndo undoes the saga, with [ErrDeadline] as its cause.
	ThenUndo Then = iota

	// ThenContinue goes on to the next step. This one is not undone later.
	ThenContinue

	// ThenPark makes the saga stuck, for a wait whose outcome must not be guessed. A value
	// that comes later is kept. [Instances.Resume] uses it, or else begins the wait again.
	ThenPark
)

type await[S any] struct {
	signal string
	within time.Duration
	sample any // the Signal[T], to tell one T from another

	// bind decodes a value, and returns its handler.
	bind func(payload []byte, headers map[string]string) (func(context.Context, *S) error, error)
}

// unreadHeader marks a signal that was set aside because it did not decode.
const unreadHeader = "onceward-signal-unread"

// await returns the move of a saga whose step waits for a signal.
func (e *execution[S, Tx]) await(ctx context.Context, step Step[S]) (move, error) {
	r, a := &e.record, step.Do.await
	if r.Flow.Phase.Expired {
		return move{try: e.tryDeadline}, nil
	}
	if r.Flow.Phase.Parked {
		if r.Attempts > 0 { // it was woken by a cancel that it cannot obey, and not resumed
			c := e.next(*r)
			stick(c, storederr.Decode(r.Failure))
			return move{save: c}, nil
		}
		r.Flow.Phase.Parked = false
		r.Flow.Phase.Resumes++
	}
	overdue := r.Flow.Phase.Begun && !r.Until.IsZero() && !r.Until.After(r.Now)
	// A signal whose news has not come yet will wake it.
	for look := r.Wakes > 0 || r.IsBranch() || overdue; look; {
		signal := r.Signal
		if r.Signal = nil; signal == nil || signal.Name != a.signal {
			var err error
			if signal, err = e.scheduler.table.NextSignal(ctx, r, a.signal); err != nil {
				return move{}, err
			}
		}
		if signal == nil {
			break
		}
		handle, err := a.bind(signal.Payload, signal.Headers)
		if err == nil {
			return move{try: func(ctx context.Context) (attempt, bool) { return e.hear(ctx, step, signal, handle), false }}, nil
		}
		signal.Headers = maps.Collect(maps.All(signal.Headers))
		signal.Headers[unreadHeader] = "true"
		if held, err := e.scheduler.table.SetAside(ctx, e.kind, r, signal); err != nil || !held {
			return move{}, err
		}
	}

	if overdue {
		c := e.progress(*r, EventExpired)
		c.Flow.Phase.Begun, c.Flow.Phase.Expired = false, true
		return move{save: c}, nil
	}
	return move{save: e.suspend(*r, sagadb.Wait{For: a.within}, true)}, nil
}

// hear gives a signal to its handler.
func (e *execution[S, Tx]) hear(ctx context.Context, step Step[S], signal *sagadb.Signal, handle func(context.Context, *S) error) attempt {
	more := false
	a := e.change(ctx, step, func(ctx context.Context, state *S) error {
		err := handle(ctx, state)
		if more = errors.Is(err, ErrKeepWaiting); more {
			return nil
		}
		return err
	})
	// The signal of any other failure is tried again, or goes to the hook.
	if a.Err == nil || a.Cause == blame.Refusal && !a.unsure && !errors.Is(a.Err, errUnreadable) {
		a.used = signal
	}
	if a.Err == nil && more {
		c := e.progress(e.record, EventSignalled)
		if !c.Flow.Phase.Begun {
			c.Begin = &sagadb.Wait{For: step.Do.await.within}
		}
		c.State, c.StateChanged, c.Used, c.Flow.Phase.Begun, c.Flow.Phase.Heard = a.state, true, signal, true, true
		a.next = c
	}
	return a
}

// tryDeadline runs what a step does once its deadline has won.
func (e *execution[S, Tx]) tryDeadline(ctx context.Context) (attempt, bool) {
	step := e.steps[e.record.Step]
	if !step.OnDeadline.isSet() {
		return attempt{state: e.record.State}, false
	}
	return e.perform(ctx, step, step.OnDeadline, e.record.SagaID()+"/"+step.Name+"/deadline-"+strconv.Itoa(e.record.Flow.Phase.Resumes+1))
}

// afterDeadline completes c, the checkpoint of a step whose deadline has won and whose
// OnDeadline has taken effect.
func (s *Saga[S, Tx]) afterDeadline(c *sagadb.Checkpoint, step Step[S]) {
	why := fmt.Errorf("%w: no %s came", ErrDeadline, step.Do.await.signal)
	switch {
	case step.AfterDeadline == ThenContinue:
		c.Event = string(EventSkipped)
		s.pass(c, c.Flow.Phase.Heard)
	case step.AfterDeadline == ThenUndo && !c.NoReturn:
		c.Event, c.LastError = string(EventFailed), check.ErrorText(why)
		s.turnBack(c, why)
	default:
		c.Event = string(EventFailed)
		park(c)
		stick(c, why)
	}
}

// park leaves a wait whose deadline has passed for a resume to begin again. That, and
// nothing else, restores the attempt.
func park(c *sagadb.Checkpoint) {
	c.Flow.Phase.Expired, c.Flow.Phase.Parked, c.Attempts = false, true, max(c.Attempts, 1)
}

// Sleep returns an action that waits for a time taken from the state, on the database's
// clock. While it waits, the saga is only a row.
func Sleep[S any](duration func(state S) time.Duration) Action[S] {
	if duration == nil {
		return Action[S]{}
	}
	return Action[S]{sleep: func(state S) sagadb.Wait { return sagadb.Wait{For: max(duration(state), time.Microsecond)} }}
}

// SleepUntil is [Sleep] until a time. One that has passed, or is zero, ends it at once.
func SleepUntil[S any](at func(state S) time.Time) Action[S] {
	if at == nil {
		return Action[S]{}
	}
	return Action[S]{sleep: func(state S) sagadb.Wait {
		// Every database can store the years between these.
		earliest, latest := time.Unix(1, 0), time.Date(8000, 1, 1, 0, 0, 0, 0, time.UTC)
		switch until := at(state); {
		case until.Before(earliest):
			return sagadb.Wait{For: time.Microsecond}
		case until.After(latest):
			return sagadb.Wait{Until: latest}
		default:
			return sagadb.Wait{Until: until}
		}
	}}
}

// sleep returns the move of a saga whose step sleeps.
func (e *execution[S, Tx]) sleep(ctx context.Context, step Step[S]) move {
	r := e.record
	var wait sagadb.Wait
	switch {
	case !r.Flow.Phase.Begun:
		if a := e.ask(ctx, step, func(state S) { wait = step.Do.sleep(state) }); a.Err != nil {
			return failed(a)
		}
	case !r.Until.After(r.Now):
		return move{save: e.succeed(r, attempt{state: r.State})}
	}
	return move{save: e.suspend(r, wait, false)}
}

// observeWait reports a wait that c has ended.
func (e *execution[S, Tx]) observeWait(c *sagadb.Checkpoint) {
	r := &e.record
	goesOn := c.Flow.Phase.Begun && c.FailedStep == r.FailedStep
	if !r.Flow.Phase.Begun || r.Since.IsZero() || goesOn || r.Status != sagadb.Running {
		return
	}
	op := onceward.Operation{Kind: onceward.OpWait, Name: e.kind, SagaID: r.SagaID(), Step: r.Step, Waited: r.Now.Sub(r.Since)}
	if c.Used != nil {
		op.Message = onceward.Message{ID: c.Used.ID, Topic: c.Used.Name, Origin: c.Used.Origin}
	}
	result := onceward.Result{Outcome: onceward.OutcomeDone}
	switch {
	case c.Flow.Phase.Expired:
		result = onceward.Result{Outcome: onceward.OutcomeExpired, Err: ErrDeadline}
	case c.FailedStep != "" && c.Used == nil:
		result = onceward.Result{Outcome: onceward.OutcomeFailed, Err: outcome(&c.Record)}
	}
	_, end := e.scheduler.core.Observe(onceward.WithOrigin(e.session.working, r.Origin), op)
	end(result)
}
