package sagadb

import (
	"context"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Due is when a kind next has an instance and a time-out to take up. A zero time is never.
type Due struct {
	Kind                   string
	Instance, Timeout, Now time.Time
}

// nextDueSQL returns a Due for each of the kinds.
func nextDueSQL(kinds string) string {
	return `SELECT k.value,
		(SELECT due_at FROM {sagas} WHERE kind = k.value AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
		(SELECT due_at FROM {saga_timeouts} WHERE kind = k.value ORDER BY due_at LIMIT 1),
		{now}
	FROM ` + kinds
}

// NextDue is an idle worker's one query.
func (t Table) NextDue(ctx context.Context, kinds []string) (all []Due, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(t.sql.nextDueSQL(), kinds).Each(driver.Scan(driver.Append(&all), func(d *Due) []any {
		return []any{&d.Kind, driver.Time(&d.Instance), driver.Time(&d.Timeout), driver.Time(&d.Now)}
	})))
	return all, err
}

// takenOver ends the token of an owner whose predecessor's lease ran out.
const (
	takenOver = "+"
	newOwner  = `CAST($3 AS text) || CASE WHEN owner <> '' THEN '` + takenOver + `' ELSE '' END`
)

// TookOver reports whether a claim gave owner work that another had never let go of.
func TookOver(owner string) bool { return strings.HasSuffix(owner, takenOver) }

// An instance taken from an owner may have been in the middle of its step.
const claimSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {sagas} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {sagas} SET doubt = doubt OR owner <> '', owner = ` + newOwner + `, version = version + 1, due_at = {after $4}
		WHERE id IN (SELECT id FROM due) RETURNING ` + recordColumns

// Claim leases at most n due instances of a kind, and raises their versions. It
// passes over any that a transaction holds. Each record has its owner's token.
func (t Table) Claim(ctx context.Context, kind string, n int, owner string, ttl time.Duration) (claimed []Record, err error) {
	err = t.core.RunIndexed(ctx, driver.SQL(claimSQL, kind, n, owner, ttl.Microseconds()).Each(func(row driver.Row) error {
		claimed = append(claimed, Record{})
		return claimed[len(claimed)-1].scan(row)
	}))
	return claimed, err
}
