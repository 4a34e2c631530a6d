package sagadb

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/rowcount"
)

// No column says since when an action has been retried, so the history does.
const (
	// failing is an instance that goes on, and has had no success since its last failure.
	failing = `status IN ('running', 'undoing') AND error <> ''`

	failureEvent = `CASE WHEN s.status = 'undoing' THEN 'undo_failed' ELSE 'failed' END`

	// began is the seq of the event that led to the current run of failures. It
	// looks only so far back, since an error whose text varies adds an event for each try.
	began = `(SELECT max(seq) FROM (SELECT seq, event FROM {saga_history} WHERE saga_id = s.id ORDER BY seq DESC LIMIT 50) recent
		WHERE event <> ` + failureEvent + `)`

	firstFailure = `(SELECT at FROM {saga_history} WHERE saga_id = s.id AND seq > coalesce(` + began + `, 0)
		AND event = ` + failureEvent + ` AND step = s.step ORDER BY seq LIMIT 1)`

	// A free failure has no event if its text is that of the failure before a resume,
	// or before the saga turned back. A later write or a wait shows that there was one.
	unrecordedFailure = `(SELECT at FROM {saga_history} WHERE saga_id = s.id AND seq = ` + began + `
		AND (s.updated_at > at + {micros 1000000} OR s.owner = '' AND s.due_at > {now}` + hideFlows + `))`

	// retryingSince is when the action of the failing instance s first failed, or NULL.
	retryingSince = `coalesce(` + firstFailure + `, ` + unrecordedFailure + `)`

	// The row comparisons are as in listPairSQL.
	listRetryingSQL = `SELECT ` + instanceColumns + ` FROM {sagas} s
		WHERE (status, kind, id) < ($3, $4, $1) AND status = $3 AND kind = $4 AND error <> '' AND ` + retryingSince + ` IS NOT NULL
		ORDER BY status DESC, kind DESC, id DESC LIMIT $2`

	oldestRetryingSQL = `SELECT min(` + retryingSince + `), {now} FROM (
		SELECT * FROM (
			SELECT id, status, step, error, owner, updated_at, due_at, flow FROM {sagas}
			WHERE (status, kind, id) > ($1, $2, '') AND status = $1 AND kind = $2 ORDER BY status, kind, id LIMIT 10000
		) oldest WHERE error <> '' LIMIT 1000) s`

	// failingTimeouts looks at the 1,000 that are due first, of the kind $1 and of its hooks.
	failingTimeouts = `(SELECT * FROM (SELECT saga_id, fires_at, error FROM {saga_timeouts} WHERE kind = $1 ORDER BY due_at LIMIT 1000) own
		UNION ALL SELECT * FROM (SELECT saga_id, fires_at, error FROM {saga_timeouts} WHERE kind = CAST($1 AS text) || '` + HookSuffix + `' ORDER BY due_at LIMIT 1000) hooks
	) soonest WHERE error <> ''`

	listFailingTimeoutsSQL = `SELECT ` + instanceColumns + ` FROM {sagas}
		WHERE id IN (SELECT saga_id FROM ` + failingTimeouts + `) AND id || '' < $2 AND status || '' = $3`
)

// Retry says that an instance's step, undo, time-out or hook has failed, and is to be tried again.
// The zero Retry says that it has not.
type Retry struct {
	Since time.Time
	For   time.Duration
}

// Retries returns, by id, the retries of those of the instances that have one.
func (t Table) Retries(ctx context.Context, ids []string) (map[string]Retry, error) {
	retries := map[string]Retry{}
	if len(ids) == 0 {
		return retries, nil
	}
	// The || keeps this on the index of ids.
	sql := `SELECT id, ` + retryingSince + `, {now} FROM {sagas} s WHERE id ` + t.sql.among() + ` AND status || '' IN ('running', 'undoing') AND error <> ''
		UNION ALL SELECT saga_id, min(fires_at), {now} FROM {saga_timeouts} WHERE saga_id ` + t.sql.among() + ` AND error <> '' GROUP BY saga_id`
	err := t.core.QueryIndexed(ctx, driver.SQL(sql, ids).Each(func(row driver.Row) error {
		var id string
		var since, now time.Time
		err := row.Scan(&id, driver.Time(&since), driver.Time(&now))
		if !since.IsZero() {
			retries[id] = Retry{since, storage.LongestSince(now, since)}
		}
		return err
	}))
	return retries, err
}

// OldestRetrying returns the longest that an action has been retried. Of each count's
// instances it looks at the oldest 10,000, and at the history of 1,000 of those.
func (t Table) OldestRetrying(ctx context.Context, counts []Count) (longest time.Duration, err error) {
	since := func(row driver.Row) error {
		var since, now time.Time
		err := row.Scan(driver.Time(&since), driver.Time(&now))
		longest = max(longest, storage.LongestSince(now, since))
		return err
	}
	var ops driver.Ops
	kinds := map[string]bool{}
	for _, c := range counts {
		if Status(c.Status).Active() {
			ops = append(ops, driver.SQL(oldestRetryingSQL, c.Status, c.Kind).Each(since))
		}
		if !kinds[c.Kind] {
			kinds[c.Kind], ops = true, append(ops, driver.SQL(`SELECT min(fires_at), {now} FROM `+failingTimeouts, c.Kind).Each(since))
		}
	}
	err = t.core.QueryIndexed(ctx, ops...)
	return longest, err
}

// ListRetrying is List for the instances that have a Retry.
func (t Table) ListRetrying(ctx context.Context, ofKind, ofStatus, before string, limit int) (list []Instance, err error) {
	var pages driver.Ops
	for status, kind := "", ""; ; {
		found, err := rowcount.Next(ctx, t.core, nextPairSQL, &status, &kind)
		if err != nil {
			return nil, err
		}
		if !found {
			break
		}
		if cmp.Or(ofKind, kind) != kind || cmp.Or(ofStatus, status) != status {
			continue
		}
		before, collect := cmp.Or(before, afterEveryID), driver.Scan(driver.Append(&list), (*Instance).fields)
		if pages = append(pages, driver.SQL(listFailingTimeoutsSQL, kind, before, status).Each(collect)); Status(status).Active() {
			pages = append(pages, driver.SQL(listRetryingSQL, before, limit, status, kind).Each(collect))
		}
	}
	if err := t.core.QueryIndexed(ctx, pages...); err != nil {
		return nil, err
	}
	slices.SortFunc(list, func(a, b Instance) int { return strings.Compare(b.ID, a.ID) })
	list = slices.CompactFunc(list, func(a, b Instance) bool { return a.ID == b.ID })
	return list[:min(len(list), limit)], nil
}
