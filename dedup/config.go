package dedup

import (
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/consume"
)

// Config tunes a [Consumer]. A zero field takes its default. The logger, the
// observer and the limits are those of the database or the [LeaseStore].
type Config struct {
	_ compat.Settings

	// MaxAttempts is how many times a message may fail before it is parked.
	// The default is 20.
	MaxAttempts int

	// Backoff spaces out the attempts. The default is one second, doubling to
	// five minutes.
	Backoff onceward.Backoff

	// Retention is how long a message is remembered, at least. A copy that
	// arrives later may take effect again. The default is seven days.
	Retention time.Duration

	// Concurrency is the most calls to the handler at once. The default is
	// 16, of which one topic may have 14. If it is set, one topic may have them
	// all until the consumer has seen another. A transactional handler also waits
	// for its group's share of the pool.
	Concurrency int

	// BatchSize is the most messages in one commit of a batch consumer. The
	// default is 500.
	BatchSize int

	// LeaseTime is the length of a leased consumer's lease, and so how long a
	// message waits after its holder dies. The lease is renewed while the
	// handler runs. The default is 10 seconds, and the least is 100 ms.
	LeaseTime time.Duration

	// ReplayTimeout bounds one attempt at a replayed message, which has no
	// transport to give it a deadline. The default is 30 seconds.
	ReplayTimeout time.Duration
}

func (cfg Config) internal() consume.Config {
	return consume.Config{
		MaxAttempts: cfg.MaxAttempts, Backoff: cfg.Backoff, Retention: cfg.Retention, Concurrency: cfg.Concurrency,
		BatchSize: cfg.BatchSize, LeaseTime: cfg.LeaseTime, ReplayTimeout: cfg.ReplayTimeout,
	}
}
