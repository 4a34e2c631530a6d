package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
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

const (
	// An instance taken from an owner may have been in the middle of its step.
	claimSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {sagas} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {sagas} SET doubt = doubt OR owner <> '', owner = $3, version = version + 1, due_at = {after $4}
		WHERE id IN (SELECT id FROM due) RETURNING ` + recordColumns

	extendSQL = `UPDATE {sagas} SET due_at = {after $3} WHERE id = $1 AND owner = $2 RETURNING `
	renewSQL  = extendSQL + `cancelled, version`
	reloadSQL = extendSQL + recordColumns
)

// Claim leases at most n due instances of a kind, and raises their versions. It
// passes over any that a transaction holds.
func (t Table) Claim(ctx context.Context, kind string, n int, owner string, ttl time.Duration) (claimed []Record, err error) {
	err = t.core.RunIndexed(ctx, driver.SQL(claimSQL, kind, n, owner, ttl.Microseconds()).Each(func(row driver.Row) error {
		claimed = append(claimed, Record{})
		return claimed[len(claimed)-1].scan(row)
	}))
	return claimed, err
}

// Renewal is the answer to a request to extend a lease.
type Renewal struct {
	Held      bool // false if the instance has another owner, or none
	Cancelled bool
	Version   int64
}

func renew(id, owner string, ttl time.Duration, r *Renewal) driver.Op {
	return driver.SQL(renewSQL, id, owner, ttl.Microseconds()).Each(func(row driver.Row) error {
		r.Held = true
		return row.Scan(&r.Cancelled, &r.Version)
	})
}

// Renew extends a lease to ttl.
func (t Table) Renew(ctx context.Context, id, owner string, ttl time.Duration) (r Renewal, err error) {
	err = t.core.RunIndexed(ctx, renew(id, owner, ttl, &r))
	return r, err
}

// Hold is Renew in a transaction, which then has the instance until it ends or has
// been silent for idle.
func (t Table) Hold(id, owner string, ttl, idle time.Duration, r *Renewal) storage.Op {
	return driver.Ops{t.core.Dialect.LimitIdle(idle), renew(id, owner, ttl, r)}
}

// Reload is Renew that reads the whole record, if owner still has it.
func (t Table) Reload(ctx context.Context, id, owner string, ttl time.Duration) (r Record, err error) {
	err = t.core.RunIndexed(ctx, driver.SQL(reloadSQL, id, owner, ttl.Microseconds()).Each(r.scan))
	return r, err
}

// Hurry makes an instance due now, if it waits for a retry.
func (t Table) Hurry(ctx context.Context, id string) error {
	return t.core.Run(ctx, driver.SQL(`UPDATE {sagas} SET due_at = {now} WHERE id = $1 AND owner = '' AND due_at IS NOT NULL`, id))
}

// ExtendLeases adds d to the lease of every time-out and instance that has an owner.
func (Table) ExtendLeases(d time.Duration) storage.Op {
	return driver.Ops{storage.ExtendLeases("{saga_timeouts}", "due_at", "owner <> ''", d), storage.ExtendLeases("{sagas}", "due_at", "owner <> ''", d)}
}
