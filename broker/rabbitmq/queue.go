package rabbitmq

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
)

// maxQueueName leaves room for the suffixes of the delay queues.
const maxQueueName = 230

// Queue is a durable quorum queue bound to a broker's exchange. Its dead
// letters are in NAME.dead, and its retries wait in NAME.retry.DELAY. It is
// safe for concurrent use.
type Queue struct {
	broker   *Broker
	name     string
	bindings []string
}

// QueueConfig holds the settings of a [Queue].
type QueueConfig struct {
	_ compat.Settings

	// Bindings are patterns of the topics that the queue takes, in which "*"
	// stands for one word and "#" for any number of them. They are only ever
	// added, so a program that just looks after dead letters need give none.
	Bindings []string
}

// NewQueue names a queue on b. It does not contact the server.
func NewQueue(b *Broker, name string, cfg QueueConfig) (*Queue, error) {
	if b == nil {
		return nil, check.Invalid("rabbitmq: the broker is nil")
	}
	err := check.Name("queue name", name, maxQueueName)
	for _, pattern := range cfg.Bindings {
		err = cmp.Or(err, check.Name("binding", pattern, maxShortString))
	}
	if err != nil {
		return nil, fmt.Errorf("rabbitmq: %w", err)
	}
	return &Queue{broker: b, name: name, bindings: slices.Clone(cfg.Bindings)}, nil
}

// Declare creates the exchange, the queue, its bindings and its dead-letter
// queue, where they are missing. From then on messages wait for a consumer. A
// [Consumer] does the same whenever it connects.
//
// The error matches [onceward.ErrUnavailable] if the server cannot be reached.
func (q *Queue) Declare(ctx context.Context) error {
	return q.wrap(q.broker.withChannel(ctx, q.declare))
}

// CountReady returns how many messages wait for a consumer. It leaves out those
// that a consumer holds and those that wait for a retry. The error matches
// [onceward.ErrNotFound] if the queue has not been declared.
func (q *Queue) CountReady(ctx context.Context) (int, error) { return q.count(ctx, q.name) }

func (q *Queue) count(ctx context.Context, name string) (n int, err error) {
	err = q.broker.withChannel(ctx, func(ch *amqp.Channel) (err error) {
		n, err = depth(ch, name)
		return err
	})
	return n, q.wrap(err)
}

func depth(ch *amqp.Channel, name string) (int, error) {
	state, err := ch.QueueDeclarePassive(name, true, false, false, false, nil)
	return state.Messages, missing(err)
}

func (q *Queue) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("rabbitmq: queue %q: %w", q.name, err)
}

func (q *Queue) deadName() string { return q.name + ".dead" }

func (q *Queue) declare(ch *amqp.Channel) error {
	if err := q.broker.declareExchange(ch); err != nil {
		return err
	}
	if err := declareQueue(ch, q.deadName(), amqp.Table{}); err != nil {
		return err
	}
	// Whatever a policy makes the server discard becomes a dead letter too.
	if err := declareQueue(ch, q.name, spillInto(q.deadName())); err != nil {
		return err
	}
	for _, pattern := range q.bindings {
		if err := ch.QueueBind(q.name, pattern, q.broker.cfg.Exchange, false, nil); err != nil {
			return fmt.Errorf("bind %q: %w", pattern, err)
		}
	}
	return nil
}

func declareQueue(ch *amqp.Channel, name string, args amqp.Table) error {
	args["x-queue-type"] = "quorum"
	// RabbitMQ 4 drops a message after 20 redeliveries, and restarts and
	// listings count. Its "no limit" of -1 is not understood by RabbitMQ 3.
	args["x-delivery-limit"] = int32(math.MaxInt32)
	if _, err := ch.QueueDeclare(name, true, false, false, false, args); err != nil {
		return fmt.Errorf("declare queue %q: %w", name, err)
	}
	return nil
}

// spillInto makes a queue move its expired messages to target and no other
// queue, keeping each until target confirms it.
func spillInto(target string) amqp.Table {
	return amqp.Table{
		"x-dead-letter-exchange":    "",
		"x-dead-letter-routing-key": target,
		"x-dead-letter-strategy":    "at-least-once",
		"x-overflow":                "reject-publish", // which at-least-once requires
	}
}
