package lag

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// Table is the timings in a database. It works from any process, and is safe
// for concurrent use.
type Table struct {
	core *storage.Core
	sql  *dialect
}

// NewTable returns the timings in db.
func NewTable[Tx any](db *store.DB[Tx]) *Table {
	core := (*storage.DB[Tx])(db).Core()
	return &Table{core, dialects[core.Dialect]}
}

// Timing is one message's way to one consumer group. Its times are by the
// database's clock, and zero for what has not happened.
type Timing struct {
	_ compat.Keyed

	Topic string

	// Group is empty for the way to the relay's destination, which is listed first.
	Group string

	CreatedAt   time.Time
	PublishedAt time.Time
	ProcessedAt time.Time

	// Took is how long the group's successful try ran.
	Took time.Duration

	// FailedAt and Error are those of the last try that failed.
	FailedAt time.Time
	Error    string
}

// Timings returns what has been reported of a message, which may be nothing.
func (t *Table) Timings(ctx context.Context, messageID string) (timings []Timing, err error) {
	if err := check.Name("message id", messageID, t.core.Limits.NameBytes); err != nil {
		return nil, fmt.Errorf("lag: %w", err)
	}
	var published time.Time
	err = t.core.Query(ctx, storage.Statement{SQL: timingsSQL, Args: []any{messageID}, Row: func(row storage.Row) error {
		var v Timing
		var took int64
		err := row.Scan(&v.Group, &v.Topic, storage.Time(&v.CreatedAt), storage.Time(&v.ProcessedAt), storage.Time(&v.FailedAt), &took, &v.Error)
		if v.Group == "" {
			published, v.ProcessedAt, took = v.ProcessedAt, time.Time{}, 0
		}
		v.PublishedAt, v.Took = published, time.Duration(took)*time.Microsecond
		timings = append(timings, v)
		return err
	}})
	if err != nil {
		return nil, fmt.Errorf("lag: read timings: %w", err)
	}
	return timings, nil
}
