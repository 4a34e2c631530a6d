package dedupdb

import (
	"context"
	"strconv"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/driver"
)

// replaySubject is what consumers watch.
const replaySubject = "dedup"

// ErrCursor refuses a cursor that List did not return.
var ErrCursor = check.Invalid("Page.After is not a cursor from this list")

// List implements Backend.
func (t Table) List(ctx context.Context, group string, page onceward.Page) (letters []onceward.DeadLetter, next string, err error) {
	var after int64
	if page.After != "" {
		if after, err = strconv.ParseInt(page.After, 10, 64); err != nil {
			return nil, "", ErrCursor
		}
	}
	measure, list, filter := sizesSQL, listSQL, []any{}
	if group != "" {
		measure, list, filter = groupSizesSQL, listGroupSQL, []any{group}
	}

	var last int64
	count, room, more := 0, PageBytes, false
	err = t.core.QueryIndexed(ctx, driver.Statement{
		SQL: measure, Args: append([]any{after, page.Limit + 1}, filter...),
		Row: func(row driver.Row) error {
			if more = count == page.Limit || room <= 0; more {
				return nil
			}
			var size int
			err := row.Scan(&last, &size)
			count, room = count+1, room-size
			return err
		},
	})
	if err != nil || count == 0 {
		return nil, "", err
	}
	var seq int64
	err = t.core.QueryIndexed(ctx, driver.Statement{
		SQL: list, Args: append([]any{after, last, page.Limit}, filter...),
		Row: func(row driver.Row) error {
			letter, err := scanLetter(row, &seq)
			letters = append(letters, letter)
			return err
		},
	})
	if err != nil {
		return nil, "", err
	}
	if len(letters) == page.Limit && seq < last {
		last, more = seq, true // letters were parked between the two queries
	}
	if more {
		next = strconv.FormatInt(last, 10)
	}
	return letters, next, nil
}

func scanLetter(row driver.Row, seq *int64) (l onceward.DeadLetter, err error) {
	var head []byte
	if err := row.Scan(seq, &l.Group, &l.Message.ID, &head, &l.Message.Payload, &l.Attempts, &l.Error, driver.Time(&l.ParkedAt)); err != nil {
		return l, err
	}
	err = UnpackHead(head, &l.Message)
	return l, err
}

// Get implements Backend.
func (t Table) Get(ctx context.Context, group, id string) (letter onceward.DeadLetter, err error) {
	var seq int64
	err = t.core.Query(ctx, driver.Statement{SQL: getSQL, Args: []any{id, group}, Row: func(row driver.Row) (err error) {
		letter, err = scanLetter(row, &seq)
		return err
	}})
	if err == nil && seq == 0 {
		err = onceward.ErrNotFound
	}
	return letter, err
}

// Replay implements Backend.
func (t Table) Replay(ctx context.Context, group, id string) error {
	defer t.core.Wake(ctx, replaySubject)
	return t.unpark(ctx, group, id, reopenSQL, replaySQL)
}

// Discard implements Backend.
func (t Table) Discard(ctx context.Context, group, id string) error {
	return t.unpark(ctx, group, id, discardSQL, dropLetterSQL)
}

func (t Table) unpark(ctx context.Context, group, id, onMark, onLetter string) error {
	args := []any{id, group}
	found, err := t.core.Change(ctx, driver.SQL(onMark, args...), driver.SQL(onLetter, args...))
	if err == nil && !found {
		return onceward.ErrNotFound
	}
	return err
}

// Keep implements Backend.
func (t Table) Keep(ctx context.Context, m Mark, message onceward.Message, delay time.Duration) error {
	defer t.core.Wake(ctx, replaySubject)
	args := []any{m.ID, m.Group, m.Retention.Microseconds(), PackHead(message), driver.NotNull(message.Payload), delay.Microseconds()}
	return t.core.Run(ctx, driver.SQL(keepSQL, args...))
}

// NextReplay implements Backend.
func (t Table) NextReplay(ctx context.Context, group string) (next *Replay, err error) {
	err = t.core.Query(ctx, driver.Statement{SQL: nextReplaySQL, Args: []any{group}, Row: func(row driver.Row) error {
		var head []byte
		var due, now time.Time
		next = &Replay{}
		if err := row.Scan(&next.Message.ID, &head, &next.Message.Payload, driver.Time(&due), driver.Time(&now)); err != nil {
			return err
		}
		next.Wait = due.Sub(now)
		return UnpackHead(head, &next.Message)
	}})
	return next, err
}

// Replayed implements Backend.
func (t Table) Replayed(ctx context.Context, group, id string, delay time.Duration) error {
	return t.core.Run(ctx,
		driver.SQL(dropLetterSQL, id, group),
		driver.SQL(putOffSQL, id, group, delay.Microseconds()))
}
