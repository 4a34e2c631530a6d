package rabbitmq

import (
	"context"
	"errors"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/work/loop"
)

// RabbitMQ 3.10 can lose track of a quorum queue that is under half a second old
// when the server crashes. The queue then exists, but never confirms a message
// or gives one up. Delay queues are made just when things go wrong, so a new one
// is left to settle before it is trusted, and a silent one is passed over.
const (
	settleTime  = time.Second
	mostDetours = 3
)

// postpone sends out to the queue that hands it back after delay.
func (s *subscription) postpone(ctx context.Context, out outgoing, delay time.Duration) error {
	first := roundDelay(delay)
	stored, _ := s.detours.LoadOrStore(first, 0)
	detours := stored.(int)
	delay = first
	for range detours {
		delay = roundDelay(delay + 1)
	}
	err := s.prepareDelay(ctx, delay)
	if out.key = s.queue.delayName(delay); err == nil {
		err = s.queue.broker.send(ctx, out)
	}
	if errors.Is(err, errSilent) {
		s.detours.CompareAndSwap(first, detours, (detours+1)%(mostDetours+1))
	}
	return err
}

// prepareDelay declares the queue for delay on its first use.
func (s *subscription) prepareDelay(ctx context.Context, delay time.Duration) error {
	if _, known := s.delays.Load(delay); known {
		return nil
	}
	if err := acquire(ctx, s.declaring); err != nil {
		return err
	}
	defer func() { <-s.declaring }()
	if _, known := s.delays.Load(delay); known {
		return nil
	}
	err := s.queue.declareDelay(ctx, delay)
	if err == nil {
		s.delays.Store(delay, true)
	}
	return err
}

// redeclare restores queues that were deleted under a running consumer.
func (s *subscription) redeclare(ctx context.Context) error {
	s.delays.Clear()
	return s.queue.broker.withChannel(ctx, s.queue.declare)
}

func (q *Queue) delayName(delay time.Duration) string { return q.name + ".retry." + delay.String() }

// declareDelay creates a queue that hands each message back after delay. One
// that is too broken to be declared in time counts as silent.
func (q *Queue) declareDelay(ctx context.Context, delay time.Duration) error {
	name, args := q.delayName(delay), spillInto(q.name)
	args["x-message-ttl"] = delay.Milliseconds()
	try, cancel := context.WithTimeout(ctx, q.broker.cfg.Timeout)
	defer cancel()
	_, err := q.count(try, name)
	fresh := errors.Is(err, onceward.ErrNotFound)
	if try.Err() == nil {
		err = q.broker.withChannel(try, func(ch *amqp.Channel) error { return declareQueue(ch, name, args) })
	}
	switch {
	case err != nil && try.Err() != nil && ctx.Err() == nil:
		return onceward.Unavailable(errSilent)
	case err == nil && fresh && !loop.Sleep(ctx, settleTime):
		return onceward.Unavailable(ctx.Err())
	}
	return err
}

// longestDelay is about 35 days, within the longest TTL that every server takes.
const longestDelay = 3_000_000 * time.Second

// roundDelay rounds up, by at most a half, to one of a few delays. Only the
// head of a queue expires, so each delay needs a queue of its own.
func roundDelay(delay time.Duration) time.Duration {
	delay = min(delay, longestDelay)
	for unit := 10 * time.Millisecond; ; unit *= 10 {
		for _, step := range [...]time.Duration{10, 15, 20, 30, 40, 50, 70} {
			if step*unit >= delay {
				return step * unit
			}
		}
	}
}
