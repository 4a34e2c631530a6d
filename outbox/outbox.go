// Package outbox sends a message if and only if its transaction commits.
//
// [Outbox.Enqueue] writes messages in your transaction, and a [Relay] hands
// them to a [onceward.Publisher], at least once and with a stable id.
//
// Messages with one key are first delivered in the order in which they were
// enqueued, with any number of relays. Across transactions that order exists
// when one commits before the other enqueues, as it does when both first lock
// the same row. A message that fails holds back its own key and no other.
package outbox

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/store"
)

// Outbox writes messages in transactions of type Tx, begun by [store.DB.InTx]
// or by you. It is safe for concurrent use.
type Outbox[Tx any] struct {
	db *storage.DB[Tx]
}

// New returns the outbox in db.
func New[Tx any](db *store.DB[Tx]) *Outbox[Tx] {
	return &Outbox[Tx]{(*storage.DB[Tx])(db)}
}

func (o *Outbox[Tx]) table() outboxdb.Table { return outboxdb.New(o.db.Core()) }

// Enqueue writes msgs in tx, in order and in one round trip. If one of them is
// invalid the error matches [onceward.ErrInvalid], none is written, and tx is
// still usable.
func (o *Outbox[Tx]) Enqueue(ctx context.Context, tx Tx, msgs ...onceward.Message) error {
	batch, err := o.table().Prepare(ctx, msgs)
	if err == nil {
		err = o.db.Exec(ctx, tx, batch.Insert())
		batch.Done(ctx, err)
	}
	if err != nil {
		return fmt.Errorf("outbox: enqueue: %w", err)
	}
	return nil
}

// EnqueueAfter writes m in tx, to be sent once delay has passed on the
// database's clock. It returns m's id, for [Outbox.Cancel]. The message joins
// its key's order when a relay finds it due, and holds nothing back until then.
func (o *Outbox[Tx]) EnqueueAfter(ctx context.Context, tx Tx, delay time.Duration, m onceward.Message) (id string, err error) {
	batch, err := o.table().Prepare(ctx, []onceward.Message{m})
	if err == nil {
		err = batch.Delay(ctx, o.db.In(tx), delay)
		batch.Done(ctx, err)
	}
	if err != nil {
		return "", fmt.Errorf("outbox: enqueue: %w", err)
	}
	o.db.Core().Wake(ctx, outboxdb.HeldSubject)
	return batch.Messages[0].ID, nil
}

// Cancel withdraws a delayed message in tx. It reports false if there is no
// such message or it has fallen due. After true and a commit it is never sent.
func (o *Outbox[Tx]) Cancel(ctx context.Context, tx Tx, id string) (bool, error) {
	var cancelled bool
	err := check.Name("message id", id, o.db.Core().Limits.NameBytes)
	if err == nil {
		cancelled, err = o.table().Cancel(ctx, o.db.In(tx), id)
	}
	if err != nil {
		return false, fmt.Errorf("outbox: cancel: %w", err)
	}
	return cancelled, nil
}
