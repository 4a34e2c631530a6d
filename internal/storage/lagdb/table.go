// Package lagdb owns the table of when each message was published and processed.
package lagdb

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Table is the timings in one database.
type Table struct {
	core *storage.Core
	sql  statements
}

// statements is the SQL that differs between dialects.
type statements interface {
	upsert(rows []*Row) driver.Op
	summarizeSQL() string
}

// New returns the timings in core.
func New(core *storage.Core) Table {
	return Table{core, dialect.Choose[statements](core.Dialect, postgres{}, sqlite{})}
}

// Key names a row. The relay's group is empty.
type Key struct{ ID, Group string }

// Row is what is known of one message and group. Its times are microseconds
// since 1970 on the database's clock, and zero for never.
type Row struct {
	Key
	Topic, CorrelationID, Failure string
	Created, Done, Failed, Took   int64
}

// Merge keeps the first success and the last failure. So neither the order of
// reports nor a repeat of one changes the result.
func (r *Row) Merge(other Row) {
	r.Created = min(r.Created, other.Created)
	if other.Done != 0 && (r.Done == 0 || other.Done < r.Done) {
		r.Done, r.Took = other.Done, other.Took
	}
	if other.Failed > r.Failed {
		r.Failed, r.Failure = other.Failed, other.Failure
	}
}

// Write merges rows into the table.
func (t Table) Write(ctx context.Context, rows map[Key]*Row) error {
	// One order for every writer, so that two cannot deadlock.
	return t.core.Run(ctx, t.sql.upsert(slices.SortedFunc(maps.Values(rows), func(a, b *Row) int {
		return cmp.Or(strings.Compare(a.ID, b.ID), strings.Compare(a.Group, b.Group))
	})))
}

// upsertSQL merges rows as Row.Merge does, and writes none that it would not change.
func upsertSQL(rows string) string {
	const (
		older      = `excluded.created_at < l.created_at`
		doneSooner = `(excluded.done_at < l.done_at OR l.done_at IS NULL AND excluded.done_at IS NOT NULL)`
		failedLast = `(excluded.failed_at > l.failed_at OR l.failed_at IS NULL AND excluded.failed_at IS NOT NULL)`
	)
	set := func(column, when string) string {
		return column + ` = CASE WHEN ` + when + ` THEN excluded.` + column + ` ELSE l.` + column + ` END`
	}
	return `INSERT INTO {lag} AS l (created_at, done_at, failed_at, took, id, consumer_group, topic, correlation_id, error) ` + rows + `
		ON CONFLICT (id, consumer_group) DO UPDATE SET ` + set("created_at", older) + `, ` +
		set("done_at", doneSooner) + `, ` + set("took", doneSooner) + `, ` + set("failed_at", failedLast) + `, ` + set("error", failedLast) + `
		WHERE ` + older + ` OR ` + doneSooner + ` OR ` + failedLast
}

const pruneSQL = `DELETE FROM {lag} WHERE (id, consumer_group) IN (
	SELECT id, consumer_group FROM {lag} WHERE created_at < {after $2} ORDER BY created_at LIMIT $1 {skip})`

// Prune deletes the rows of messages older than retention, and returns how many went.
func (t Table) Prune(ctx context.Context, retention time.Duration) (int64, error) {
	return t.core.Prune(ctx, pruneSQL, -retention.Microseconds())
}
