// Package nodedb owns the table of Snowflake node ids. A node's high-water mark is
// the last Unix millisecond in which it may have made an id.
package nodedb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Table is the node ids in one database.
type Table struct{ core *storage.Core }

// New returns the node ids in core.
func New(core *storage.Core) Table { return Table{core} }

const (
	claimSQL = `UPDATE {node_leases} SET owner = $1, expires_at = {after $2}
		WHERE node = (
			SELECT node FROM {node_leases}
			WHERE node BETWEEN $3 AND $4 AND expires_at <= {now}
			ORDER BY node LIMIT 1 {skip})
		RETURNING node, high_water, {now}`

	// A renewal that was given up on may arrive after a later one, and must
	// not lower the mark.
	renewSQL = `UPDATE {node_leases}
		SET expires_at = {after $3}, high_water = CASE WHEN high_water < $4 THEN $4 ELSE high_water END
		WHERE node = $1 AND owner = $2`

	// The lease ends in 1970, so that the node is free even if the clock steps back.
	releaseSQL = `UPDATE {node_leases} SET owner = '', expires_at = {time 0}, high_water = $3
		WHERE node = $1 AND owner = $2`
)

// Node is a node id as it was claimed.
type Node struct {
	ID        int
	HighWater int64
	ClaimedAt time.Time
}

// Claim leases the lowest free node id from first to last, and reports false if there is none.
func (t Table) Claim(ctx context.Context, owner string, ttl time.Duration, first, last int) (n Node, found bool, err error) {
	var rows int64
	err = t.core.RunIndexed(ctx,
		driver.SQL(claimSQL, owner, ttl.Microseconds(), first, last).Into(&n.ID, &n.HighWater, driver.Time(&n.ClaimedAt)).Count(&rows))
	return n, err == nil && rows > 0, err
}

// Renew extends a lease and raises its mark. It reports false if owner has lost it.
func (t Table) Renew(ctx context.Context, node int, owner string, ttl time.Duration, highWater int64) (bool, error) {
	var rows int64
	err := t.core.Renew(ctx, driver.SQL(renewSQL, node, owner, ttl.Microseconds(), highWater).Count(&rows))
	return err == nil && rows > 0, err
}

// Release frees a node if owner has it, and sets its mark.
func (t Table) Release(ctx context.Context, node int, owner string, highWater int64) error {
	return t.core.RunIndexed(ctx, driver.SQL(releaseSQL, node, owner, highWater))
}

// ExtendLeases adds d to every lease.
func (Table) ExtendLeases(d time.Duration) storage.Op {
	return storage.ExtendLeases("{node_leases}", "expires_at", "owner <> ''", d)
}
