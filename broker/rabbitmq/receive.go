package rabbitmq

import (
	"context"
	"errors"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// receive handles d in work, and reports whether d may be acknowledged: it was
// handled, or another queue has confirmed a copy.
func (s *subscription) receive(running, work context.Context, d *amqp.Delivery) (ack bool) {
	h := s.queue.broker.hooks
	m, err := decode(d)
	ctx, end := h.Observe(onceward.CausedBy(work, m), onceward.Operation{Kind: onceward.OpReceive, Name: s.queue.name, Message: m})
	if err == nil {
		err = s.call(ctx, m, d.Redelivered)
	}
	v := s.policy.Apply(s.judge.Blame(ctx, blame.Try{Work: m.ID, Err: err}), attempts(d))
	if err = v.Err; err == nil {
		end(onceward.Result{Outcome: onceward.OutcomeDone})
		return true
	}
	// During a shutdown or after a lost connection, the failure may be of our making.
	if running.Err() != nil || work.Err() != nil {
		end(onceward.Result{Outcome: onceward.OutcomeDeferred, Err: err})
		return false
	}

	log := h.Log.With("queue", s.queue.name, hooks.MessageAttr(m), "attempts", v.Attempts, "error", err)
	if moveErr := s.setAside(ctx, d, m.Topic, v); moveErr != nil {
		log.WarnContext(ctx, "rabbitmq: a failed message could not be set aside, and stays in its queue", "cause", moveErr)
		end(onceward.Result{Outcome: onceward.OutcomeDeferred, Err: errors.Join(err, moveErr)})
		return false
	}
	switch {
	case v.Outcome == onceward.OutcomeParked:
		log.ErrorContext(ctx, "rabbitmq: a message was dead-lettered")
	case v.Outcome == onceward.OutcomeFailed || v.Cause == blame.Outage:
		log.WarnContext(ctx, "rabbitmq: a message failed, and will be tried again", "delay", v.Delay)
	case !m.CreatedAt.IsZero() && s.reminder.Due(m.Topic, time.Since(m.CreatedAt)):
		log.WarnContext(ctx, "rabbitmq: an old message was put off, and spends no attempts", "created_at", m.CreatedAt)
	}
	end(onceward.Result{Outcome: v.Outcome, Err: err})
	return true
}

func (s *subscription) call(ctx context.Context, m onceward.Message, redelivered bool) error {
	if redelivered {
		ctx = probation.Suspect(ctx)
	}
	defer loop.Watch(ctx, func() {
		s.queue.broker.hooks.Log.ErrorContext(ctx, "rabbitmq: the handler has not returned, though its context has ended", "queue", s.queue.name, hooks.MessageAttr(m))
	})()
	return safe.Call(func() error { return s.handle(storage.WithShare(ctx, "queue:"+s.queue.name), m) })
}

// setAside copies d to a delay queue or the dead-letter queue. It waits out an
// outage, since giving d back would run the handler again uncounted.
func (s *subscription) setAside(ctx context.Context, d *amqp.Delivery, topic string, v blame.Verdict) error {
	out := redirect(d, topic, s.queue.deadName())
	out.Headers[headerAttempts] = strconv.Itoa(v.Attempts)
	if v.Outcome == onceward.OutcomeParked {
		out.Headers[headerError] = check.ErrorText(v.Err)
		out.Headers[headerParkedAt] = time.Now().UTC().Format(time.RFC3339Nano)
	}
	send := func() error {
		if v.Outcome != onceward.OutcomeParked {
			return s.postpone(ctx, out, v.Delay)
		}
		return s.queue.broker.send(ctx, out)
	}
	for failures := 1; ; failures++ {
		err := send()
		if errors.Is(err, onceward.ErrNoRoute) {
			if err = s.redeclare(ctx); err == nil {
				err = send()
			}
		}
		if !errors.Is(err, onceward.ErrUnavailable) || !loop.Sleep(ctx, outageDelay(failures)) {
			return err
		}
	}
}
