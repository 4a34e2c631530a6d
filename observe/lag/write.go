package lag

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
)

type rowKey struct{ id, group string }

// row is what is known of one message and group. Its times are microseconds
// since 1970 on the database's clock, and zero for never.
type row struct {
	rowKey
	topic, correlationID, failure string
	created, done, failed, took   int64
}

// merge keeps the first success and the last failure, as upsertSQL does. So
// neither the order of reports nor a repeat of one changes the result.
func (r *row) merge(other row) {
	r.created = min(r.created, other.created)
	if other.done != 0 && (r.done == 0 || other.done < r.done) {
		r.done, r.took = other.done, other.took
	}
	if other.failed > r.failed {
		r.failed, r.failure = other.failed, other.failure
	}
}

func (t *Table) write(ctx context.Context, reports []report) error {
	clock, err := t.readClock(ctx)
	if err != nil {
		return err
	}
	merged := make(map[rowKey]*row, len(reports))
	for _, r := range reports {
		for _, next := range r.rows(clock, t.core.Limits.NameBytes) {
			if known := merged[next.rowKey]; known != nil {
				known.merge(next)
			} else {
				merged[next.rowKey] = new(next)
			}
		}
	}
	// One order for every writer, so that two cannot deadlock.
	rows := slices.SortedFunc(maps.Values(merged), func(a, b *row) int {
		return cmp.Or(strings.Compare(a.id, b.id), strings.Compare(a.group, b.group))
	})
	return t.core.Run(ctx, t.sql.upsert(rows)...)
}

// readClock returns a function that tells an earlier moment of this process in
// the database's time, so that a node whose clock is off reports the truth.
func (t *Table) readClock(ctx context.Context) (func(time.Time) int64, error) {
	var there, here time.Time
	err := t.core.Query(ctx, storage.Statement{SQL: `SELECT {now}`, Row: func(row storage.Row) error {
		here = time.Now()
		return row.Scan(storage.Time(&there))
	}})
	return func(moment time.Time) int64 { return there.Add(moment.Sub(here)).UnixMicro() }, err
}

// rows returns what r says of the relay's row and of its own group's.
func (r report) rows(clock func(time.Time) int64, nameBytes int) []row {
	began, ended := clock(r.began), clock(r.ended)
	relay := row{
		rowKey: rowKey{id: check.Storable(r.id, nameBytes)}, created: began,
		topic: check.Storable(r.topic, nameBytes), correlationID: check.Storable(r.correlationID, nameBytes),
	}
	// A message from elsewhere may have no time of creation, or an absurd one.
	const year = 366 * 24 * time.Hour
	if age := time.UnixMicro(began).Sub(r.created); age > -time.Second && age < year {
		relay.created = r.created.UnixMicro()
	}
	own := relay
	own.group = r.group
	switch r.outcome {
	case onceward.OutcomeDone:
		own.done, own.took = max(ended, own.created), ended-began
	case onceward.OutcomeFailed, onceward.OutcomeParked:
		own.failed, own.failure = max(ended, own.created), r.failure
	}
	if r.group == "" {
		return []row{own}
	}
	// That a consumer has the message proves that it was published.
	relay.done = max(began, relay.created)
	if own.done == 0 && own.failed == 0 {
		return []row{relay}
	}
	return []row{relay, own}
}
