// Package blame decides whose fault it is that a try failed, and what that costs.
// The relay, consumers, steps, undos, turns and requests all ask it.
//
//  1. A try costs an attempt only if the user's code ran.
//  2. What that code did to its own transaction or connection is its failure.
//     A mark that it put on its error stands.
//  3. An outage is something that others see too. Work that alone keeps losing
//     its connection, while the store serves the rest, is failing.
//
// Drivers classify their errors, and storage turns those that it cannot
// explain into a [Symptom].
package blame

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
)

// Cause is why a try ended as it did.
type Cause int

// The causes. Only Failure and Refusal cost an attempt.
const (
	None         Cause = iota // it succeeded
	Failure                   // the code failed, and may be tried again
	Refusal                   // the code failed, and said that no retry can help
	Postponement              // the code asked to be tried later
	Outage                    // something that the code needs is down or busy
	Interruption              // its context was cancelled
)

// Costs reports whether the user's code is to blame.
func (c Cause) Costs() bool { return c == Failure || c == Refusal }

// Overrun says what it means that code fails after its deadline.
type Overrun int

const (
	// OverrunFails is for a handler. Unavailable does not excuse it, since
	// clients report a deadline that way, and it would never be parked.
	OverrunFails Overrun = iota

	// OverrunIsOutage is for a publisher, whose time is the destination's.
	OverrunIsOutage

	// OverrunVoidsMarks is for a call whose refusal promises that it had no
	// effect. One that was cut short cannot know that.
	OverrunVoidsMarks
)

// Try is one try at a piece of work, once it has ended.
type Try struct {
	// Work names the work among all that one Judge sees.
	Work string
	Err  error

	// NotRun says that it ended before the user's code began.
	NotRun bool

	// Queued is when its time began to run, and Began when the code did. They
	// may be zero if the code waited for nothing.
	Queued, Began time.Time

	Overrun Overrun

	// Store is the database whose transaction the code ran in, if any.
	Store *Health
}

// Finding is a try's cause, and its error as it should be reported.
type Finding struct {
	Cause Cause
	Err   error
}

// Judge assigns blame. It remembers work that has shown symptoms, so keep one
// for as long as that work may be tried. The zero Judge is ready, and is safe for
// concurrent use.
type Judge struct{ streaks streaks }

// Blame returns the finding on a try that ran in ctx. Where the store may be at
// fault it asks the store, which can take a few seconds.
func (j *Judge) Blame(ctx context.Context, t Try) Finding {
	if t.Err == nil {
		j.streaks.end(t.Work)
		return Finding{}
	}
	late := TimedOut(ctx)
	cancelled := !late && ctx.Err() != nil
	if t.Overrun == OverrunVoidsMarks && (late || cancelled) {
		t.Err = errors.New(t.Err.Error())
	}
	mark := markOn(t.Err)
	symptom, _ := errors.AsType[*Symptom](t.Err)

	switch {
	case mark == Postponement:
		return Finding{Postponement, t.Err}
	case cancelled:
		return Finding{Interruption, t.Err}
	case t.NotRun:
		return outage(t.Err)
	case late && (symptom == nil || !symptom.MayHaveCommitted):
		return overran(ctx, t, mark)
	case mark == Outage:
		return Finding{Outage, t.Err}
	case symptom != nil:
		return j.diagnose(ctx, t, mark, symptom)
	case t.Store != nil && IsTimeout(t.Err) && !t.Store.serves(ctx):
		return outage(t.Err)
	}
	j.streaks.end(t.Work)
	return Finding{mark, t.Err}
}

// Answer is Blame for a request, which has a caller and no attempts. It does not
// keep a caller whose context has ended, and leaves an error from before the
// code as it is: missing tables, say, are no reason to try again.
func (j *Judge) Answer(ctx context.Context, t Try) Finding {
	switch {
	case t.Err != nil && (ctx.Err() != nil || TimedOut(ctx)):
		return Finding{Interruption, t.Err}
	case t.Err != nil && t.NotRun:
		return Finding{Outage, t.Err}
	}
	return j.Blame(ctx, t)
}

func outage(err error) Finding {
	if !errors.Is(err, onceward.ErrUnavailable) {
		err = onceward.Unavailable(err)
	}
	return Finding{Outage, err}
}

// overran judges code that failed after ctx's deadline.
func overran(ctx context.Context, t Try, mark Cause) Finding {
	if t.Overrun == OverrunIsOutage {
		if mark == Refusal && !errors.Is(t.Err, onceward.ErrUnavailable) {
			return Finding{Refusal, t.Err}
		}
		return outage(t.Err)
	}
	err := fmt.Errorf("ran out of time: %w", t.Err)
	if !errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w (%w)", err, context.DeadlineExceeded)
	}
	deadline, _ := ctx.Deadline()
	waitedMost := !t.Queued.IsZero() && t.Began.Sub(t.Queued) > deadline.Sub(t.Began)
	switch {
	case waitedMost, t.Store != nil && !t.Store.serves(ctx):
		return outage(err)
	case mark == Refusal:
		return Finding{Refusal, noOutage(err)}
	}
	return Finding{Failure, noOutage(err)}
}

// diagnose judges a try that looks as it would in an outage.
func (j *Judge) diagnose(ctx context.Context, t Try, mark Cause, s *Symptom) Finding {
	refused := mark == Refusal && !s.MayHaveCommitted
	s.Store.report(t.Work, s)
	streak := j.streaks.extend(t.Work, s.Store)
	if !refused && streak <= freeSymptoms || !s.Store.serves(ctx) || !t.Began.IsZero() && s.Store.failedSince(t.Began) {
		return Finding{Outage, t.Err}
	}
	switch {
	case refused:
		j.streaks.end(t.Work)
		return Finding{Refusal, noOutage(t.Err)}
	case s.MayHaveCommitted:
		return Finding{Failure, t.Err} // a caller must still learn the outcome by trying again
	}
	return Finding{Failure, noOutage(fmt.Errorf("%w (%d tries in a row, while the database served other work)", t.Err, streak))}
}

// TimedOut reports whether ctx's deadline has passed. A driver that set it on a
// socket may notice before ctx does.
func TimedOut(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ok && !errors.Is(ctx.Err(), context.Canceled) && !time.Now().Before(deadline)
}
