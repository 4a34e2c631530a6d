package inspect

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/saga"
)

// LongRetry is how long a message or a saga may be retried before it needs a person.
const LongRetry = 5 * time.Minute

// mostBehind is how many pending messages are read to count those that are held back.
const mostBehind = 100_000

// Waiting is a retrying or a delayed message of the outbox, without its content.
type Waiting = outboxdb.Waiting

// ListWaiting returns a page of the retrying messages in the order enqueued, or of the
// delayed ones in the order due, and the cursor of the next, which is empty at the end.
func (in *Inspector) ListWaiting(ctx context.Context, delayed bool, page onceward.Page) (list []Waiting, next string, err error) {
	if err := check.Page(&page); err != nil {
		return nil, "", err
	}
	seq, due, err := parseWaitingCursor(page.After, delayed)
	if err != nil {
		return nil, "", err
	}
	table := outboxdb.New(in.Core)
	if delayed {
		list, err = table.ListDelayed(ctx, due, seq, page.Limit+1)
	} else {
		list, err = table.ListRetrying(ctx, seq, page.Limit+1)
	}
	if len(list) > page.Limit {
		list = list[:page.Limit]
		last := list[page.Limit-1]
		if next = strconv.FormatInt(last.Seq, 10); delayed {
			next += "." + strconv.FormatInt(last.DueAt.UnixMicro(), 10)
		}
	}
	if err == nil {
		err = table.CountBehind(ctx, list, mostBehind)
	}
	if err != nil {
		return nil, "", fmt.Errorf("list the outbox: %w", err)
	}
	return list, next, nil
}

// parseWaitingCursor reads a seq, and for delayed messages a dot and a due time.
func parseWaitingCursor(cursor string, delayed bool) (seq, due int64, err error) {
	if cursor == "" {
		return 0, 0, nil
	}
	first, second, dotted := strings.Cut(cursor, ".")
	if seq, err = strconv.ParseInt(first, 10, 64); err == nil && dotted {
		due, err = strconv.ParseInt(second, 10, 64)
	}
	if err != nil || dotted != delayed || due < 0 || time.UnixMicro(due).Year() > 9999 {
		return 0, 0, check.Invalid("Page.After is not a cursor from this list")
	}
	return seq, due, nil
}

// GetWaiting returns a retrying or a delayed message with its content. For any
// other, the error matches onceward.ErrNotFound.
func (in *Inspector) GetWaiting(ctx context.Context, id string) (Waiting, onceward.Message, error) {
	if err := check.Name("message id", id, LongestID); err != nil {
		return Waiting{}, onceward.Message{}, err
	}
	table := outboxdb.New(in.Core)
	w, m, err := table.GetWaiting(ctx, id)
	one := []Waiting{w}
	if err == nil {
		err = table.CountBehind(ctx, one, mostBehind)
	}
	if err != nil {
		return Waiting{}, onceward.Message{}, fmt.Errorf("get retrying or delayed message %.80q: %w", id, err)
	}
	return one[0], m, nil
}

// Retry says since when a saga's step, undo, time-out or hook has been retried. It is zero if it is not.
type Retry = sagadb.Retry

// SagaRetries returns, by id, the retries of those of the sagas that have one.
func (in *Inspector) SagaRetries(ctx context.Context, sagas ...saga.Instance) (map[string]Retry, error) {
	var ids []string
	for _, s := range sagas {
		ids = append(ids, s.ID)
	}
	return sagadb.New(in.Core).Retries(ctx, ids)
}
