package consume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/blame"
)

// settleTimeout bounds the writes that follow a try. They outlive the caller's
// context, whose end may be the very failure that they record.
const settleTimeout = 5 * time.Second

func settling(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), settleTimeout)
}

// recording is settling for a write that may hold a whole message. Its time doubles
// whenever such a write runs out of it, or a large message could never be parked.
func (c *Consumer) recording(ctx context.Context, whole bool) (_ context.Context, done func()) {
	if !whole {
		return settling(ctx)
	}
	const mostDoublings = 5
	doublings := c.slowWrites.Load()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), settleTimeout<<doublings)
	return ctx, func() {
		if blame.TimedOut(ctx) {
			c.slowWrites.CompareAndSwap(doublings, min(doublings+1, mostDoublings))
		}
		cancel()
	}
}

var (
	errNotDue     = errors.New("the message's next attempt is not due")
	errInProgress = errors.New("another copy of the message is being handled")
	errOvertaken  = errors.New("another copy of the message overtook this one")
)

// putOff is the result of a delivery that was stopped through no fault of the message.
func (c *Consumer) putOff(err error) result {
	return result{onceward.OutcomeDeferred, err, c.cfg.Backoff.Delay(1)}
}

// storeFailed is putOff for an error from the library's own statements.
func (c *Consumer) storeFailed(err error) result { return c.putOff(onceward.Unavailable(err)) }

// lost is the result of a delivery whose claim was not won.
func lost(claim dedupdb.Claim) result {
	switch {
	case claim.State.Final():
		return result{outcome: onceward.OutcomeDuplicate}
	case claim.State == dedupdb.Running:
		return result{onceward.OutcomeInProgress, errInProgress, min(claim.Wait, time.Second)}
	}
	return result{onceward.OutcomeDeferred, errNotDue, claim.Wait}
}

// decide returns the fate of a try at d, after spent attempts.
func (c *Consumer) decide(ctx context.Context, d *delivery, try blame.Try, spent int) (result, dedupdb.Settlement) {
	try.Work, try.Queued = d.mark.ID, d.arrived
	v := c.policy.Apply(c.judge.Blame(ctx, try), spent)
	return result{v.Outcome, v.Err, v.Delay}, settlement(v, d.message)
}

func settlement(v blame.Verdict, m onceward.Message) dedupdb.Settlement {
	s := dedupdb.Settlement{State: dedupdb.Retrying, Attempts: v.Attempts}
	switch v.Outcome {
	case onceward.OutcomeDone:
		s.State, s.Attempts = dedupdb.Done, v.Attempts+1
	case onceward.OutcomeParked:
		s.State, s.Message, s.Error = dedupdb.Parked, m, check.ErrorText(v.Err)
	case onceward.OutcomeFailed:
		// Due a little early, for transports whose timers are coarse.
		s.Delay, s.Error = v.Delay-v.Delay/10, check.ErrorText(v.Err)
	}
	return s
}

// recorded returns r if its settlement was kept. Otherwise the message must
// come again, above all if it was to be parked.
func (c *Consumer) recorded(r result, kept bool, err error) result {
	switch {
	case err != nil:
		return c.storeFailed(errors.Join(r.err, fmt.Errorf("record the attempt: %w", err)))
	case !kept:
		return c.putOff(errors.Join(r.err, errOvertaken))
	}
	return r
}
