package dedup

import (
	"cmp"
	"context"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/store"
)

// DeadLetters is the messages that consumers have parked. It works from any
// process, and is safe for concurrent use. An id that is not parked for the
// group gives an error that matches [onceward.ErrNotFound].
type DeadLetters struct {
	backend dedupdb.Backend
}

// NewDeadLetters returns the dead letters of every consumer whose marks are in
// db. For those in Redis, see [LeaseStore.DeadLetters].
func NewDeadLetters[Tx any](db *store.DB[Tx]) *DeadLetters {
	return &DeadLetters{dedupdb.New((*storage.DB[Tx])(db).Core())}
}

// nameBytes is the most that Limits.NameBytes can be. An operator's process
// must reach every letter, whatever limit the consumer that parked it had.
const nameBytes = 800

// List returns a page of a group's dead letters, or of every group's if group
// is empty, and the cursor of the next page, which is empty at the end. Each
// group's come in the order parked. A page of large messages may be short.
func (d *DeadLetters) List(ctx context.Context, group string, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	if err = cmp.Or(check.Text("group", group, nameBytes), check.Page(&page)); err == nil {
		letters, next, err = d.backend.List(ctx, group, page)
	}
	if err != nil {
		return nil, "", fmt.Errorf("dedup: list dead letters: %w", err)
	}
	return letters, next, nil
}

// Get returns the group's parked message with this id.
func (d *DeadLetters) Get(ctx context.Context, group, id string) (letter onceward.DeadLetter, err error) {
	err = byID(ctx, "get", group, id, func(ctx context.Context, group, id string) (err error) {
		letter, err = d.backend.Get(ctx, group, id)
		return err
	})
	return letter, err
}

// Replay has the group's [Consumer.Run] apply the message, with all its attempts
// restored. It leaves the list, and returns to it only if it is parked again.
func (d *DeadLetters) Replay(ctx context.Context, group, id string) error {
	return byID(ctx, "replay", group, id, d.backend.Replay)
}

// Discard deletes the message for good. Its mark stays for the consumer's
// retention, so a later copy is a duplicate.
func (d *DeadLetters) Discard(ctx context.Context, group, id string) error {
	return byID(ctx, "discard", group, id, d.backend.Discard)
}

func byID(ctx context.Context, verb, group, id string, do func(ctx context.Context, group, id string) error) error {
	if err := cmp.Or(check.Name("group", group, nameBytes), check.Name("message id", id, nameBytes)); err != nil {
		return fmt.Errorf("dedup: %s dead letter: %w", verb, err)
	}
	if err := do(ctx, group, id); err != nil {
		return fmt.Errorf("dedup: %s dead letter %q of group %q: %w", verb, id, group, err)
	}
	return nil
}
