package rabbitmq

import (
	"cmp"
	"context"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
)

// maxConcurrency stays within the server's default of 2,047 channels a connection.
const maxConcurrency = 2000

// ConsumerConfig adjusts a [Consumer]. The zero value is ready for production.
type ConsumerConfig struct {
	_ compat.Settings

	// Concurrency is how many messages are handled at once, each on a channel
	// of its own and in no particular order. The default is 16, and the most is
	// 2,000. A batch dedup consumer wants a few hundred.
	Concurrency int

	// MaxAttempts is how many plain errors and panics send a message to the
	// dead-letter queue. The default is 20.
	MaxAttempts int

	// Backoff spaces out the attempts.
	Backoff onceward.Backoff

	// ShutdownTimeout is how long running handlers have to finish after Run's
	// context ends, before theirs does. One that ignores that for a second is
	// abandoned. The default is 5 seconds.
	ShutdownTimeout time.Duration
}

// Consumer runs a handler on a queue's messages.
//
// A message is acknowledged when its handler returns nil. Otherwise it waits in
// the broker, not in this process, and comes back to this queue alone.
// [onceward.RetryAfter] and [onceward.Unavailable] cost no attempt,
// [onceward.Permanent] dead-letters at once, and a shutdown never does.
type Consumer struct {
	queue    *Queue
	handle   onceward.Handler
	cfg      ConsumerConfig
	policy   blame.Policy
	judge    blame.Judge
	reminder blame.Reminder
}

// NewConsumer returns a consumer that calls h for each message in q.
func NewConsumer(q *Queue, h onceward.Handler, cfg ConsumerConfig) (*Consumer, error) {
	if q == nil || h == nil {
		return nil, check.Invalid("rabbitmq: a consumer needs a queue and a handler")
	}
	err := cmp.Or(
		check.Default("Concurrency", &cfg.Concurrency, 16),
		check.Default("MaxAttempts", &cfg.MaxAttempts, 20),
		check.Default("ShutdownTimeout", &cfg.ShutdownTimeout, 5*time.Second),
		check.Backoff(cfg.Backoff),
	)
	if cfg.Concurrency > maxConcurrency {
		err = check.Invalid("Concurrency is %d, and can be at most %d", cfg.Concurrency, maxConcurrency)
	}
	if err != nil {
		return nil, q.wrap(err)
	}
	return &Consumer{queue: q, handle: h, cfg: cfg, policy: blame.Policy{MaxAttempts: cfg.MaxAttempts, Backoff: cfg.Backoff}}, nil
}

// Run consumes until ctx ends, then lets running handlers finish and returns
// nil. It outlasts outages, and declares the queue each time it connects.
//
// It returns an error only if the Broker is closed, or if the exchange or a
// queue already exists with other settings.
func (c *Consumer) Run(ctx context.Context) error {
	b := c.queue.broker
	for failures := 1; ctx.Err() == nil; failures++ {
		started := time.Now()
		s := newSubscription(c)
		err := s.run(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case b.life.Err() != nil:
			return c.queue.wrap(errClosed)
		case !s.declared && hasCode(err, amqp.PreconditionFailed):
			return c.queue.wrap(err)
		case time.Since(started) > time.Minute:
			failures = 1
		}
		b.hooks.Log.WarnContext(ctx, "rabbitmq: the consumer is disconnected, and will reconnect", "queue", c.queue.name, "error", err)
		loop.Sleep(ctx, outageDelay(failures))
	}
	return nil
}

func outageDelay(failures int) time.Duration {
	return onceward.Backoff{Initial: 100 * time.Millisecond, Max: 3 * time.Second}.Delay(failures)
}
