package outboxdb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Waiting is a retrying or a delayed row, without its content.
type Waiting struct {
	Traced
	Blocks   bool // it holds back its key
	Outage   bool // its last try found the destination down
	FailedAt time.Time
	Age      time.Duration

	// Behind is how many messages it holds back, once CountBehind has run.
	// There may be more if BehindCut is set.
	Behind    int64
	BehindCut bool
}

const (
	waitingColumns = tracedColumns + `, state, attempts, error, due_at, blocks, outage, failed_at, {now}`

	listRetryingSQL = `SELECT ` + waitingColumns + ` FROM {outbox_held} WHERE state = 'retrying' AND seq > $1 ORDER BY seq LIMIT $2`

	listDelayedSQL = `SELECT ` + waitingColumns + ` FROM {outbox_held}
		WHERE outage = false AND due_at IS NOT NULL AND (due_at, seq) > ({time $1}, $2) AND state = 'delayed' ORDER BY due_at, seq LIMIT $3`

	// The || is as in parkedByID.
	waitingByID   = `id = $1 AND state || '' IN ('retrying', 'delayed')`
	getWaitingSQL = `SELECT seq, ` + stored + `, ` + waitingColumns + ` FROM {outbox_held} WHERE ` + waitingByID + ` ORDER BY seq + 0 LIMIT 1`

	// A try in flight cannot undo this, since a relay records a failure only in a
	// retrying row. If that try delivers the message, the relay deletes the row.
	parkSQL = `UPDATE {outbox_held} SET state = 'parked', outage = false, due_at = NULL, failed_at = {now},
		error = CASE WHEN state = 'delayed' THEN 'parked by an operator while it was delayed' ELSE error END WHERE ` + waitingByID
)

// scan reads waitingColumns with read.
func (w *Waiting) scan(read func(dest ...any) error) error {
	var now time.Time
	err := read(append(w.fields(), &w.State, &w.Attempts, &w.Error, driver.Time(&w.DueAt),
		&w.Blocks, &w.Outage, driver.Time(&w.FailedAt), driver.Time(&now))...)
	w.Age = max(0, now.Sub(w.CreatedAt))
	return err
}

// ListRetrying returns the first retrying rows after a seq.
func (t Table) ListRetrying(ctx context.Context, after int64, limit int) ([]Waiting, error) {
	return t.listWaiting(ctx, driver.SQL(listRetryingSQL, after, limit))
}

// ListDelayed returns the delayed rows that fall due first, after the one with a due time and a seq.
func (t Table) ListDelayed(ctx context.Context, dueMicros, seq int64, limit int) ([]Waiting, error) {
	return t.listWaiting(ctx, driver.SQL(listDelayedSQL, dueMicros, seq, limit))
}

func (t Table) listWaiting(ctx context.Context, query driver.Statement) (list []Waiting, err error) {
	err = t.core.QueryIndexed(ctx, query.Each(func(row driver.Row) error {
		list = append(list, Waiting{})
		return list[len(list)-1].scan(row.Scan)
	}))
	return list, err
}

// GetWaiting returns a retrying or a delayed row and its message, or onceward.ErrNotFound.
func (t Table) GetWaiting(ctx context.Context, id string) (w Waiting, m onceward.Message, err error) {
	var r Row
	err = byID(ctx, t.core.Query, driver.SQL(getWaitingSQL, id).Each(func(row driver.Row) error {
		return w.scan(func(dest ...any) error { return r.scanner(dest...)(row) })
	}))
	return w, r.Message, err
}

// Park makes a retrying or a delayed row a dead letter, or returns onceward.ErrNotFound.
// Whether it blocks its key stays as it was.
func (t Table) Park(ctx context.Context, id string) error {
	defer t.core.Wake(ctx, HeldSubject)
	return byID(ctx, t.core.Run, driver.SQL(parkSQL, id))
}

// CountBehind fills in what waits behind each row. Keys have no index, so it makes
// one pass for them all, over at most so many of the outbox's oldest rows.
func (t Table) CountBehind(ctx context.Context, list []Waiting, most int) error {
	var keys []string
	for _, w := range list {
		if w.Blocks {
			keys = append(keys, w.Key)
		}
	}
	if len(keys) == 0 {
		return nil
	}
	among := dialect.Choose(t.core.Dialect, `(SELECT unnest($1::text[]))`, `(SELECT value FROM json_each($1))`)
	sql := `SELECT CASE WHEN key IN ` + among + ` THEN key ELSE '' END, count(*) FROM (SELECT key FROM {outbox} ORDER BY seq LIMIT $2) o GROUP BY 1`
	counts, read := map[string]int64{}, int64(0)
	err := t.core.QueryIndexed(ctx, driver.SQL(sql, keys, most).Each(func(row driver.Row) error {
		var key string
		var n int64
		err := row.Scan(&key, &n)
		counts[key], read = n, read+n
		return err
	}))
	for i, w := range list {
		if w.Blocks {
			list[i].Behind, list[i].BehindCut = counts[w.Key], read == int64(most)
		}
	}
	return err
}
