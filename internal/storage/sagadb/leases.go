package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

const (
	extendSQL = `UPDATE {sagas} SET due_at = {after $3}` + hideFlows + ` WHERE id = $1 AND owner = $2 RETURNING `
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

var leases = &storage.Leases[Renewal]{
	Leases: dialect.Leases{
		Table:     `{sagas}`,
		Columns:   `id text, owner text, ttl bigint`,
		Held:      `t.id = c.id AND t.owner = c.owner`,
		Set:       `due_at = CASE WHEN t.due_at > {after c.ttl}` + hideFlows + ` THEN t.due_at ELSE {after c.ttl}` + hideFlows + ` END`,
		Returning: `cancelled, version`,
	},
	Fields: func(r *Renewal) []any { return []any{&r.Cancelled, &r.Version} },
}

// Renew extends a lease to at least ttl, together with others. It returns
// storage.ErrRowLocked if a transaction has the instance.
func (t Table) Renew(ctx context.Context, id, owner string, ttl time.Duration) (Renewal, error) {
	r, held, err := leases.Renew(ctx, t.core, id, owner, ttl.Microseconds())
	r.Held = held
	return r, err
}

// Extend sets a lease to ttl if owner still has it, and waits for its row.
func (t Table) Extend(ctx context.Context, id, owner string, ttl time.Duration) error {
	return t.core.RunIndexed(ctx, renew(id, owner, ttl, new(Renewal)))
}

// Hold is Extend in a transaction, which then has the instance until it ends or has
// been silent for idle.
func (t Table) Hold(id, owner string, ttl, idle time.Duration, r *Renewal) storage.Op {
	return driver.Ops{t.core.Dialect.LimitIdle(idle), renew(id, owner, ttl, r)}
}

// Reload is Extend that reads the whole record, if owner still has it.
func (t Table) Reload(ctx context.Context, id, owner string, ttl time.Duration) (r Record, err error) {
	err = t.core.RunIndexed(ctx, driver.SQL(reloadSQL, id, owner, ttl.Microseconds()).Each(r.scan))
	return r, err
}

// Hurry makes an instance due now, if it waits for a retry.
func (t Table) Hurry(ctx context.Context, id string) error {
	return t.core.Run(ctx, driver.SQL(`UPDATE {sagas} SET due_at = {now}`+hideFlows+` WHERE id = $1 AND owner = '' AND due_at IS NOT NULL`, id))
}

// ExtendLeases adds d to the lease of every time-out and instance that has an owner.
func (Table) ExtendLeases(d time.Duration) storage.Op {
	return driver.Ops{
		storage.ExtendLeases("{saga_timeouts}", "due_at", "owner <> ''", d),
		storage.ExtendLeases("{sagas}", "due_at", "owner <> '' AND due_at > {now}"+hideFlows, d),
	}
}
