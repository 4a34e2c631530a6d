package dedup

import (
	"context"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/consume"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/store"
)

// Consumer applies each message once for its group. Any number of processes may
// consume for one group. It is safe for concurrent use.
type Consumer struct {
	core *consume.Consumer
}

var errNilDB = check.Invalid("dedup: the database is nil")

// NewConsumer returns a consumer that calls handle in a transaction, which also
// holds the message's mark: both commit, or neither does.
//
// handle must not end tx. It is called again after a deadlock or a
// serialization failure, so it should have no effect outside tx.
func NewConsumer[Tx any](db *store.DB[Tx], group string, handle func(ctx context.Context, tx Tx, m onceward.Message) error, cfg Config) (*Consumer, error) {
	if db == nil {
		return nil, errNilDB
	}
	var inner consume.Handler[Tx]
	if handle != nil {
		inner = func(ctx context.Context, t *consume.Txn[Tx], m onceward.Message) error { return handle(ctx, t.Tx, m) }
	}
	return wrap(consume.NewTransactional((*storage.DB[Tx])(db), group, inner, cfg.internal()))
}

// NewBatchConsumer is [NewConsumer] for many messages in each transaction. A
// batch is the calls to [Consumer.Handle] that arrived while the one before it
// ran, in that order and without duplicates, so a lone message never waits.
//
// If handle fails, the batch is split until the bad message is alone, and only
// that one spends an attempt. The context of several messages has no origin:
// use [onceward.CausedBy] for work that stems from one of them.
func NewBatchConsumer[Tx any](db *store.DB[Tx], group string, handle func(ctx context.Context, tx Tx, batch []onceward.Message) error, cfg Config) (*Consumer, error) {
	if db == nil {
		return nil, errNilDB
	}
	return wrap(consume.NewBatch((*storage.DB[Tx])(db), group, handle, cfg.internal()))
}

// NewLeasedConsumer returns a consumer for a handler with no transaction. It
// holds a lease on the message while handle runs, and marks it afterwards.
// handle's context ends if the lease is lost.
//
// A crash between the effect and the mark repeats the effect, so pass the
// message's id on as an idempotency key.
func NewLeasedConsumer(leases *LeaseStore, group string, handle onceward.Handler, cfg Config) (*Consumer, error) {
	if leases == nil {
		return nil, check.Invalid("dedup: the store is nil")
	}
	return wrap(consume.NewLeased((*dedupdb.Store)(leases), group, handle, cfg.internal()))
}

func wrap(core *consume.Consumer, err error) (*Consumer, error) {
	if err != nil {
		return nil, fmt.Errorf("dedup: %w", err)
	}
	return &Consumer{core}, nil
}

// Handle is an [onceward.Handler]. It returns nil once m has taken effect, now
// or before, or is parked. Every error is an [onceward.RetryError]: the
// consumer counts attempts, and the transport only delivers m again.
//
// An error or a panic from the handler spends an attempt, as does outrunning
// ctx's deadline or breaking its own transaction, and [onceward.Permanent] parks
// m at once. Cancelling ctx, an outage of the store, [onceward.Unavailable] and
// [onceward.RetryAfter] spend none. A message with no id, or past a limit, is
// parked unhandled.
func (c *Consumer) Handle(ctx context.Context, m onceward.Message) error {
	return c.core.Handle(ctx, m)
}

// Run applies the group's messages that [DeadLetters.Replay] releases, and
// prunes expired marks. Handle works without it. When ctx ends, Run gives a
// replay a few seconds to finish and returns nil. It returns an error only if
// the tables are missing or from an incompatible release.
func (c *Consumer) Run(ctx context.Context) error {
	if err := c.core.Run(ctx); err != nil {
		return fmt.Errorf("dedup: %w", err)
	}
	return nil
}
