package watermill

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/wire"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
)

// shortestWait keeps a RetryAfter of zero from spinning.
const shortestWait = 10 * time.Millisecond

// HandlerConfig adjusts [NewHandler]. The zero value is ready for production.
type HandlerConfig struct {
	_ compat.Settings

	// MaxAttempts is how many plain errors and panics one delivery may have.
	// They are counted in memory. The default is 20.
	MaxAttempts int

	// Backoff spaces out the attempts.
	Backoff onceward.Backoff

	// Park keeps a message that failed for good, which is then acknowledged.
	// Without Park, or if it fails, the router gets an error that matches
	// [onceward.ErrPermanent] after one back-off, and nacks the message.
	Park func(context.Context, onceward.DeadLetter) error

	// Logger defaults to slog.Default.
	Logger *slog.Logger

	// Observer sees each try as an [onceward.OpReceive], under the name that
	// the handler has in the router.
	Observer onceward.Observer
}

// NewHandler returns h in the form that a router's AddConsumerHandler takes.
//
// Watermill redelivers a nacked message at once, so the returned function holds
// a failed message instead, waits as its error asks, and calls h again. It
// gives the message back when the message's context ends.
func NewHandler(h onceward.Handler, cfg HandlerConfig) (message.NoPublishHandlerFunc, error) {
	if h == nil {
		return nil, check.Invalid("watermill: a handler is required")
	}
	if err := cmp.Or(check.Default("MaxAttempts", &cfg.MaxAttempts, 20), check.Backoff(cfg.Backoff)); err != nil {
		return nil, fmt.Errorf("watermill: %w", err)
	}
	r := &receiver{
		Hooks:  hooks.New(cfg.Logger, cfg.Observer),
		handle: h,
		park:   cfg.Park,
		policy: blame.Policy{MaxAttempts: cfg.MaxAttempts, Backoff: cfg.Backoff},
	}
	return r.receive, nil
}

type receiver struct {
	hooks.Hooks
	handle   onceward.Handler
	park     func(context.Context, onceward.DeadLetter) error
	policy   blame.Policy
	judge    blame.Judge
	reminder blame.Reminder
}

func (r *receiver) receive(msg *message.Message) error {
	m := onceward.Message{ID: msg.UUID, Topic: message.SubscribeTopicFromCtx(msg.Context()), Payload: msg.Payload}
	unreadable := wire.Decode(maps.All(msg.Metadata), &m)
	ctx := onceward.CausedBy(msg.Context(), m)
	op := onceward.Operation{Kind: onceward.OpReceive, Name: message.HandlerNameFromCtx(ctx), Message: m}

	for spent, arrived := 0, time.Now(); ; {
		tryCtx, end := r.Observe(ctx, op)
		err := unreadable
		if err == nil {
			stop := loop.Watch(tryCtx, func() {
				r.Log.ErrorContext(ctx, "watermill: the handler has not returned, though its context has ended", hooks.MessageAttr(m))
			})
			err = safe.Call(func() error { return r.handle(tryCtx, m) })
			stop()
		}
		if err != nil && ctx.Err() != nil {
			end(onceward.Result{Outcome: onceward.OutcomeDeferred, Err: err})
			break
		}
		v := r.policy.Apply(r.judge.Blame(ctx, blame.Try{Work: m.ID, Err: err}), spent)
		if err = v.Err; v.Outcome == onceward.OutcomeParked {
			return r.giveUp(ctx, op, v.Attempts, err, end)
		}
		end(onceward.Result{Outcome: v.Outcome, Err: err})
		if err == nil {
			return nil
		}
		if v.Outcome == onceward.OutcomeFailed || v.Cause == blame.Outage {
			r.Log.WarnContext(ctx, "watermill: a message failed, and will be tried again",
				hooks.MessageAttr(m), "attempts", v.Attempts, "error", err)
		} else if r.reminder.Due(m.Topic, time.Since(arrived)) {
			r.Log.WarnContext(ctx, "watermill: a message keeps being put off, and spends no attempts", hooks.MessageAttr(m), "error", err)
		}
		if !loop.Sleep(ctx, max(v.Delay, shortestWait)) {
			break
		}
		spent = v.Attempts
	}
	return fmt.Errorf("watermill: message %q was interrupted: %w", m.ID, ctx.Err())
}

func (r *receiver) giveUp(ctx context.Context, op onceward.Operation, attempts int, cause error, end func(onceward.Result)) error {
	m := op.Message
	if r.park != nil {
		letter := onceward.DeadLetter{Message: m, Group: op.Name, Attempts: attempts, Error: check.ErrorText(cause), ParkedAt: time.Now()}
		err := safe.Call(func() error { return r.park(ctx, letter) })
		if err == nil {
			r.Log.ErrorContext(ctx, "watermill: a message was parked", hooks.MessageAttr(m), "attempts", attempts, "error", cause)
			end(onceward.Result{Outcome: onceward.OutcomeParked, Err: cause})
			return nil
		}
		cause = fmt.Errorf("%w; and it could not be parked: %w", cause, err)
	}
	end(onceward.Result{Outcome: onceward.OutcomeFailed, Err: cause})
	loop.Sleep(ctx, r.policy.Backoff.Delay(1))
	return onceward.Permanent(fmt.Errorf("watermill: message %q failed for good: %w", m.ID, cause))
}
