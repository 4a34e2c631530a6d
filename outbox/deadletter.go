package outbox

import (
	"context"
	"fmt"
	"strconv"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// DeadLetters is the messages that relays have parked. It works from any
// process, and is safe for concurrent use. An id that is not parked gives an
// error that matches [onceward.ErrNotFound].
type DeadLetters struct {
	core *storage.Core
}

// NewDeadLetters returns the dead letters of db's outbox.
func NewDeadLetters[Tx any](db *store.DB[Tx]) *DeadLetters {
	return &DeadLetters{(*storage.DB[Tx])(db).Core()}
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
	room := windowBytes
	err = d.core.Query(ctx, d.core.UseIndexes(), storage.Statement{
		SQL: listParkedSQL, Args: []any{after, page.Limit + 1, room},
		Row: func(row storage.Row) error {
			if len(letters) == page.Limit {
				room = 0
				return nil
			}
			letter, e, err := scanDeadLetter(row)
			letters, after, room = append(letters, letter), e.seq, room-e.size
			return err
		},
	})
	if err != nil {
		return nil, "", fmt.Errorf("outbox: list dead letters: %w", err)
	}
	if room <= 0 {
		next = strconv.FormatInt(after, 10)
	}
	return letters, next, nil
}

func scanDeadLetter(row storage.Row) (letter onceward.DeadLetter, e entry, err error) {
	err = e.scanner(&letter.Attempts, &letter.Error, storage.Time(&letter.ParkedAt))(row)
	letter.Message = e.message
	return letter, e, err
}

// Get returns the parked message with this id.
func (d *DeadLetters) Get(ctx context.Context, id string) (letter onceward.DeadLetter, err error) {
	err = d.byID(ctx, "get", id, d.core.Query, storage.Statement{SQL: getParkedSQL, Row: func(row storage.Row) (err error) {
		letter, _, err = scanDeadLetter(row)
		return err
	}})
	return letter, err
}

// Replay has a relay send the message again, with all its attempts restored.
// The messages that it held back follow it.
func (d *DeadLetters) Replay(ctx context.Context, id string) error {
	defer d.core.Wake(ctx, heldSubject)
	return d.byID(ctx, "replay", id, d.core.Run, storage.Statement{SQL: replaySQL})
}

// Discard deletes the message for good. The messages that it held back go on.
func (d *DeadLetters) Discard(ctx context.Context, id string) error {
	defer d.core.Wake(ctx, heldSubject)
	return d.byID(ctx, "discard", id, d.core.Run, storage.Statement{SQL: discardSQL, Args: []any{[]byte{}}})
}

// byID runs s with id as its first argument.
func (d *DeadLetters) byID(ctx context.Context, verb, id string, run func(context.Context, ...storage.Statement) error, s storage.Statement) error {
	if err := check.Name("message id", id, d.core.Limits.NameBytes); err != nil {
		return fmt.Errorf("outbox: %s dead letter: %w", verb, err)
	}
	var found int64
	s.Args, s.Affected = append([]any{id}, s.Args...), &found
	err := run(ctx, s)
	if err == nil && found == 0 {
		err = onceward.ErrNotFound
	}
	if err != nil {
		return fmt.Errorf("outbox: %s dead letter %q: %w", verb, id, err)
	}
	return nil
}
