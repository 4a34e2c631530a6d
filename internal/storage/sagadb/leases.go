package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

const (
	extendSQL = `UPDATE {sagas} SET due_at = {after $3} WHERE id = $1 AND owner = $2 RETURNING `
	renewSQL  = extendSQL + `cancelled, version`
	reloadSQL = extendSQL + recordColumns
)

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
