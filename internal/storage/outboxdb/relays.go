package outboxdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/lease"
)

const (
	joinSQL    = `INSERT INTO {outbox_relays} (owner, shards, expires_at) VALUES ($1, 0, {after $2})`
	renewSQL   = `UPDATE {outbox_relays} SET expires_at = {after $2} WHERE owner = $1`
	membersSQL = `SELECT owner FROM {outbox_relays} WHERE expires_at > {now} ORDER BY owner`
	evictSQL   = `DELETE FROM {outbox_relays} WHERE expires_at <= {now} AND owner <> $1`
	leaveSQL   = `DELETE FROM {outbox_relays} WHERE owner = $1`

	// The masks have no bit in common, so their sum is their union.
	takeSQL = `UPDATE {outbox_relays}
		SET turn = $3, shards = CAST($2 AS bigint) & ~(SELECT CAST(coalesce(sum(shards), 0) AS bigint) FROM {outbox_relays} WHERE owner <> $1)
		WHERE owner = $1 AND turn < $3 RETURNING shards`
)

// Join adds a relay with no shards and a lease of ttl. It returns the live relays, in order.
func (t Table) Join(ctx context.Context, owner string, ttl time.Duration) ([]string, error) {
	return heartbeat(ctx, t.core.Run, joinSQL, owner, ttl)
}

// Renew is Join for a relay that has joined. One that was evicted is not in the list.
func (t Table) Renew(ctx context.Context, owner string, ttl time.Duration) ([]string, error) {
	return heartbeat(ctx, t.core.Renew, renewSQL, owner, ttl)
}

func heartbeat(ctx context.Context, run storage.Exec, sql, owner string, ttl time.Duration) (members []string, err error) {
	err = run(ctx, driver.SQL(sql, owner, ttl.Microseconds()), driver.SQL(membersSQL).Each(driver.Strings(driver.Append(&members))))
	return members, err
}

// Members returns the live relays, in order.
func (t Table) Members(ctx context.Context) (members []string, err error) {
	err = t.core.Query(ctx, driver.SQL(membersSQL).Each(driver.Strings(driver.Append(&members))))
	return members, err
}

// Taken is the shards that a relay owns, and how many dead relays it has just evicted.
type Taken struct{ Shards, Evicted int64 }

// TakeShards evicts dead relays, gives up owner's shards outside want, and takes those
// in it that are free. turn must rise with each call, so that a delayed one cannot
// land. If owner has been evicted the error is lease.ErrLost.
func (t Table) TakeShards(ctx context.Context, owner string, want, turn int64) (taken Taken, err error) {
	var member int64
	err = t.core.RunIndexed(ctx,
		t.core.Lock("outbox_relays", ""), // keeps two relays from taking one shard
		driver.SQL(evictSQL, owner).Count(&taken.Evicted),
		driver.SQL(takeSQL, owner, want, turn).Into(&taken.Shards).Count(&member))
	if err == nil && member == 0 {
		err = lease.ErrLost
	}
	return taken, err
}

// Leave removes a relay, and so frees its shards.
func (t Table) Leave(ctx context.Context, owner string) error {
	return t.core.Run(ctx, driver.SQL(leaveSQL, owner))
}

// ExtendLeases adds d to every relay's lease.
func (Table) ExtendLeases(d time.Duration) storage.Op {
	return storage.ExtendLeases("{outbox_relays}", "expires_at", "true", d)
}

// write commits statements that each check the owner, or returns lease.ErrLost.
func (t Table) write(ctx context.Context, owner string, op driver.Op) error {
	member := 0
	err := t.core.RunIndexed(ctx, driver.SQL(t.sql.queries().lockOwner, owner).Into(&member), op)
	if err == nil && member == 0 {
		return lease.ErrLost
	}
	return err
}
