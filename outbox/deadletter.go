package outbox

import (
	"context"
	"fmt"
	"strconv"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/store"
)

// DeadLetters is the messages that relays have parked. It works from any
// process, and is safe for concurrent use. An id that a method does not apply
// to gives an error that matches [onceward.ErrNotFound].
type DeadLetters struct {
	core  *storage.Core
	table outboxdb.Table
}

// NewDeadLetters returns the dead letters of db's outbox.
func NewDeadLetters[Tx any](db *store.DB[Tx]) *DeadLetters {
	core := (*storage.DB[Tx])(db).Core()
	return &DeadLetters{core, outboxdb.New(core)}
}

// List returns a page in the order enqueued, and the cursor of the next, which
// is empty at the end. A page of large messages may be short.
func (d *DeadLetters) List(ctx context.Context, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	if err := check.Page(&page); err != nil {
		return nil, "", fmt.Errorf("outbox: %w", err)
	}
	var after int64
	if page.After != "" {
		if after, err = strconv.ParseInt(page.After, 10, 64); err != nil {
			return nil, "", check.Invalid("outbox: Page.After is not a cursor from this list")
		}
	}
	if letters, after, err = d.table.ListParked(ctx, after, page.Limit, windowBytes); err != nil {
		return nil, "", fmt.Errorf("outbox: list dead letters: %w", err)
	}
	if after != 0 {
		next = strconv.FormatInt(after, 10)
	}
	return letters, next, nil
}

// Get returns the parked message with this id.
func (d *DeadLetters) Get(ctx context.Context, id string) (letter onceward.DeadLetter, err error) {
	err = d.byID(ctx, "get", id, func(ctx context.Context, id string) (err error) {
		letter, err = d.table.GetParked(ctx, id)
		return err
	})
	return letter, err
}

// Replay has a relay send the message again, with all its attempts restored.
// The messages that it held back follow it.
func (d *DeadLetters) Replay(ctx context.Context, id string) error {
	return d.byID(ctx, "replay", id, d.table.Replay)
}

// Discard deletes the message for good. The messages that it held back go on.
func (d *DeadLetters) Discard(ctx context.Context, id string) error {
	return d.byID(ctx, "discard", id, d.table.Discard)
}

// Park makes a dead letter of a message that is being retried or is delayed.
//
// A retrying message keeps its last error, and holds back its key as any dead letter
// does. A try that a relay has already taken up may still deliver it, and then the
// dead letter is gone.
//
// A delayed message loses its time, can no longer be cancelled, and holds back
// nothing. A replay sends it at once, in no order with its key's other messages.
func (d *DeadLetters) Park(ctx context.Context, id string) error {
	err := check.Name("message id", id, d.core.Limits.NameBytes)
	if err == nil {
		err = d.table.Park(ctx, id)
	}
	if err != nil {
		return fmt.Errorf("outbox: park retrying or delayed message %.80q: %w", id, err)
	}
	return nil
}

func (d *DeadLetters) byID(ctx context.Context, verb, id string, do func(context.Context, string) error) error {
	if err := check.Name("message id", id, d.core.Limits.NameBytes); err != nil {
		return fmt.Errorf("outbox: %s dead letter: %w", verb, err)
	}
	if err := do(ctx, id); err != nil {
		return fmt.Errorf("outbox: %s dead letter %q: %w", verb, id, err)
	}
	return nil
}
