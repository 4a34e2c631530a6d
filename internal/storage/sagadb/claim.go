package sagadb

import (
	"context"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Due is when a kind next has work of each sort: an instance with no flow, one with a
// flow, a time-out, and news. A zero time is never.
type Due struct {
	Kind                               string
	Instance, Flow, Timeout, Wake, Now time.Time
}

const nextDueSQL = `SELECT k.value,
	(SELECT due_at FROM {sagas} WHERE kind = k.value AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
	(SELECT due_at` + unhide + ` FROM {sagas} WHERE kind = k.value AND ` + hidden + ` ORDER BY due_at LIMIT 1),
	(SELECT due_at FROM {saga_timeouts} WHERE kind = k.value ORDER BY due_at LIMIT 1),
	(SELECT due_at FROM {saga_wakes} WHERE kind = k.value ORDER BY due_at LIMIT 1),
	{now} FROM `

// NextDue is an idle worker's one query.
func (t Table) NextDue(ctx context.Context, kinds []string) (all []Due, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(nextDueSQL+t.sql.list(), kinds).Each(driver.Scan(driver.Append(&all), func(d *Due) []any {
		return []any{&d.Kind, driver.Time(&d.Instance), driver.Time(&d.Flow), driver.Time(&d.Timeout), driver.Time(&d.Wake), driver.Time(&d.Now)}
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

// A flow that was waiting, or was stuck for a child, goes on in its direction.
const claimFlowsSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {sagas} WHERE kind = $1 AND ` + hidden + ` AND due_at <= {now}` + hide + ` ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {sagas} SET doubt = doubt OR owner <> '', owner = ` + newOwner + `, version = version + 1, due_at = {after $4}` + hide + `,
			listening = false, status = CASE WHEN failed_step = '' THEN 'running' ELSE 'undoing' END
		WHERE id IN (SELECT id FROM due) RETURNING ` + recordColumns

// Claim leases at most n due instances of a kind, and raises their versions. It
// passes over any that a transaction holds. Each record has its owner's token.
func (t Table) Claim(ctx context.Context, kind string, n int, owner string, ttl time.Duration) ([]Record, error) {
	return t.claim(ctx, nil, driver.SQL(claimSQL, kind, n, owner, ttl.Microseconds()))
}

// ClaimFlows is Claim for the instances that have flows, which Claim leaves alone. In the
// same commit it first delivers so many pieces of news.
func (t Table) ClaimFlows(ctx context.Context, kind string, n, news int, owner string, ttl time.Duration) ([]Record, error) {
	var deliver driver.Op
	if news > 0 {
		deliver = t.sql.deliver(kind, news)
	}
	return t.claim(ctx, deliver, driver.SQL(claimFlowsSQL, kind, n, owner, ttl.Microseconds()))
}

func (t Table) claim(ctx context.Context, first driver.Op, claim driver.Statement) (claimed []Record, err error) {
	err = t.core.RunIndexed(ctx, first, claim.Each(func(row driver.Row) error {
		claimed = append(claimed, Record{})
		return claimed[len(claimed)-1].scan(row)
	}))
	return claimed, err
}
