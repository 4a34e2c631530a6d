package rabbitmq

import (
	"context"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/work/loop"
)

// CountDeadLetters returns how many messages are dead-lettered, less any that
// another call is reading at that moment.
func (q *Queue) CountDeadLetters(ctx context.Context) (int, error) {
	return q.count(ctx, q.deadName())
}

// DeadLetters returns the oldest dead letters, and leaves them in place. Their
// Group is the queue's name. A limit of zero means 100, and the most is 1,000.
func (q *Queue) DeadLetters(ctx context.Context, limit int) ([]onceward.DeadLetter, error) {
	page := onceward.Page{Limit: limit}
	if err := check.Page(&page); err != nil {
		return nil, q.wrap(err)
	}
	var letters []onceward.DeadLetter
	err := q.scanDead(ctx, func(d *amqp.Delivery) (remove, more bool, err error) {
		letters = append(letters, q.deadLetter(d))
		return false, len(letters) < page.Limit, nil
	})
	if err != nil {
		return nil, err
	}
	return letters, nil
}

// Replay moves the dead letters with this id back to this queue alone, with
// their attempts reset. It returns [onceward.ErrNotFound] if there is none.
func (q *Queue) Replay(ctx context.Context, id string) error {
	return q.takeDead(ctx, id, func(d *amqp.Delivery) error { return q.revive(ctx, d) })
}

// ReplayAll replays the messages that are dead when it starts, and returns how
// many it moved, also with an error. Each is removed only once the queue has
// confirmed it, so an interruption can repeat a message but not lose one.
func (q *Queue) ReplayAll(ctx context.Context) (n int, err error) {
	err = q.scanDead(ctx, func(d *amqp.Delivery) (remove, more bool, err error) {
		if err := q.revive(ctx, d); err != nil {
			return false, false, err
		}
		n++
		return true, true, nil
	})
	return n, err
}

// Discard deletes the dead letters with this id; the empty id names those that
// came without one. It returns [onceward.ErrNotFound] if there is none.
func (q *Queue) Discard(ctx context.Context, id string) error {
	return q.takeDead(ctx, id, func(*amqp.Delivery) error { return nil })
}

func (q *Queue) revive(ctx context.Context, d *amqp.Delivery) error {
	return q.broker.send(ctx, redirect(d, q.deadLetter(d).Message.Topic, q.name))
}

// takeDead removes each dead letter with this id once take has accepted it.
func (q *Queue) takeDead(ctx context.Context, id string, take func(*amqp.Delivery) error) error {
	found := false
	err := q.scanDead(ctx, func(d *amqp.Delivery) (remove, more bool, err error) {
		if q.deadLetter(d).Message.ID != id {
			return false, true, nil
		}
		found = true
		return true, true, take(d)
	})
	if err == nil && !found {
		return q.wrap(fmt.Errorf("dead letter %q: %w", id, onceward.ErrNotFound))
	}
	return err
}

// scanDead visits dead letters, oldest first. AMQP cannot browse, so those that
// stay are held unacknowledged and given back at the end, or by the server if
// the connection breaks.
func (q *Queue) scanDead(ctx context.Context, visit func(*amqp.Delivery) (remove, more bool, err error)) error {
	return q.wrap(q.broker.withChannel(ctx, func(ch *amqp.Channel) error {
		var held int
		var lastHeld uint64
		// The first reply fixes the total, or a replayed message that dies again
		// would be chased for ever.
		for seen, total, more := 0, 1, true; more && seen < total; seen++ {
			d, ok, err := ch.Get(q.deadName(), false)
			if err != nil {
				return missing(err)
			}
			if !ok {
				break
			}
			if seen == 0 {
				total += int(d.MessageCount)
			}
			var remove bool
			if remove, more, err = visit(&d); err != nil {
				return err
			}
			if !remove {
				held, lastHeld = held+1, d.DeliveryTag
			} else if err := d.Ack(false); err != nil {
				return err
			}
		}
		return q.giveBack(ctx, ch, held, lastHeld)
	}))
}

// giveBack waits briefly for the messages to show again, since the server does
// not answer a nack and the caller's next call should see them.
func (q *Queue) giveBack(ctx context.Context, ch *amqp.Channel, held int, lastTag uint64) error {
	if held == 0 {
		return nil
	}
	before, err := depth(ch, q.deadName())
	if err != nil {
		return err
	}
	if err := ch.Nack(lastTag, true, true); err != nil {
		return err
	}
	for range 200 {
		if n, err := depth(ch, q.deadName()); err != nil || n >= before+held || !loop.Sleep(ctx, 5*time.Millisecond) {
			return err
		}
	}
	return nil
}

func missing(err error) error {
	if hasCode(err, amqp.NotFound) {
		return fmt.Errorf("%w: it has not been declared: %w", onceward.ErrNotFound, err)
	}
	return err
}

func (q *Queue) deadLetter(d *amqp.Delivery) onceward.DeadLetter {
	letter := onceward.DeadLetter{Group: q.name, Attempts: attempts(d), Error: text(d.Headers[headerError])}
	letter.ParkedAt, _ = time.Parse(time.RFC3339Nano, text(d.Headers[headerParkedAt]))

	// A message that the server moved here itself has its story in x-death.
	original := *d
	if deaths, _ := d.Headers["x-death"].([]any); len(deaths) > 0 {
		death, _ := deaths[0].(amqp.Table)
		letter.Error = "dead-lettered by the broker: " + text(death["reason"])
		letter.ParkedAt, _ = death["time"].(time.Time)
		if keys, _ := death["routing-keys"].([]any); len(keys) > 0 {
			original.RoutingKey = text(keys[0])
		}
	}
	letter.Message, _ = decode(&original) // being unreadable may be why it is here
	return letter
}
