package lag

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/lagdb"
	"github.com/onceward/onceward/store"
)

// Table is the timings in a database. It works from any process, and is safe
// for concurrent use.
type Table struct {
	core *storage.Core
	rows lagdb.Table
}

// NewTable returns the timings in db.
func NewTable[Tx any](db *store.DB[Tx]) *Table {
	core := (*storage.DB[Tx])(db).Core()
	return &Table{core, lagdb.New(core)}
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
	rows, err := t.rows.Timings(ctx, messageID)
	if err != nil {
		return nil, fmt.Errorf("lag: read timings: %w", err)
	}
	var published time.Time
	for _, r := range rows {
		if r.Group == "" {
			published, r.DoneAt, r.Took = r.DoneAt, time.Time{}, 0
		}
		timings = append(timings, Timing{
			Topic: r.Topic, Group: r.Group, CreatedAt: r.CreatedAt, PublishedAt: published, ProcessedAt: r.DoneAt,
			Took: r.Took, FailedAt: r.FailedAt, Error: r.Error,
		})
	}
	return timings, nil
}
