package idempotencydb

import (
	"context"
	"encoding/binary"
	"strconv"

	"github.com/onceward/onceward/internal/codec/digest"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

const (
	// The table's oid keeps the locks of different schemas apart.
	tryLock = `pg_try_advisory_xact_lock($1::bigint # '{idempotency}'::regclass::oid::bigint)`

	// The time-out ends the transaction of a silent holder; a stricter one stays in force.
	afterLock = `, current_setting('transaction_isolation'),
		CASE WHEN nullif(current_setting('idle_in_transaction_session_timeout'), '0')::interval <= $2::text::interval
		THEN '' ELSE set_config('idle_in_transaction_session_timeout', $2::text, true) END`

	lockSQL = `SELECT ` + tryLock + afterLock

	// All sessions share one table of locks, so a transaction takes no more than an
	// eighth of it. Its further keys, which give NULL, are guarded by their rows alone.
	locksTaken    = `coalesce(nullif(current_setting('onceward.locks', true), ''), '0')::bigint`
	lockSharedSQL = `SELECT CASE
		WHEN 8 * ` + locksTaken + ` >= current_setting('max_locks_per_transaction')::bigint * current_setting('max_connections')::bigint THEN NULL
		WHEN ` + tryLock + ` THEN set_config('onceward.locks', (` + locksTaken + ` + 1)::text, true) <> '' ELSE false END` + afterLock

	// These bound the wait for such a row, and then restore the caller's own bound.
	impatientSQL = `SELECT set_config('lock_timeout', '1s', true) WHERE set_config('onceward.lock_timeout', current_setting('lock_timeout'), true) <> ''`
	patientSQL   = `SELECT set_config('lock_timeout', current_setting('onceward.lock_timeout'), true)`

	// probeSQL raises a serialisation failure if the key has a record that the
	// transaction's snapshot is too old to show.
	probeSQL = insertSQL + ` ON CONFLICT DO NOTHING`
)

// postgres takes an advisory lock for each key.
type postgres struct{}

func (postgres) admit(context.Context, *storage.Core, ID) (*Record, func(), error) {
	return nil, func() {}, nil
}

func (postgres) announce(ID) func() { return func() {} }

func (postgres) lock(c *TxClaim) driver.Op {
	sql := lockSQL
	if c.shared {
		sql = lockSharedSQL
	}
	return driver.SQL(sql, lockID(c.claim.ID), strconv.FormatInt(c.lockTime.Milliseconds(), 10)+"ms").Each(func(row driver.Row) error {
		var locked *bool
		err := row.Scan(&locked, &c.isolation, new(string))
		c.locked, c.overflow = locked != nil && *locked, locked == nil
		return err
	})
}

func (d postgres) confirm(ctx context.Context, exec storage.Exec, c *TxClaim) error {
	if c.overflow { // so the lock is given back at once
		if err := exec(ctx, driver.SQL(`SELECT `+tryLock, lockID(c.claim.ID)).Into(&c.locked), beforeWork.rollback()); err != nil {
			return err
		}
	}
	switch {
	case !c.locked:
		return ErrHeld
	case c.isolation == "repeatable read" || c.isolation == "serializable":
		// The snapshot is older than the lock. Without this the work could run
		// into its own earlier effects, and report them as its failure.
		return exec(ctx, d.impatiently(write(probeSQL, c.claim, 0)), beforeWork.rollback())
	}
	return nil
}

// impatiently uses the server's time-out, since the context's would lose the user's transaction.
func (postgres) impatiently(op driver.Op) driver.Op {
	return driver.Ops{driver.SQL(impatientSQL), op, driver.SQL(patientSQL)}
}

func (postgres) limitsLocks() bool { return true }

func (postgres) pruneSQL() string {
	return `DELETE FROM {idempotency} WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM {idempotency} WHERE expires_at <= {now} ORDER BY expires_at LIMIT $1::bigint {skip}))`
}

// lockID must stay as it is, for the releases that run beside this one.
func lockID(id ID) int64 {
	sum := digest.Of(id.Key, id.Scope, id.Operation)
	return int64(binary.BigEndian.Uint64(sum[:]))
}
