package idempotency

import (
	"encoding/binary"
	"strconv"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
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

	prunePostgresSQL = `DELETE FROM {idempotency} WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM {idempotency} WHERE expires_at <= {now} ORDER BY expires_at LIMIT $1::bigint {skip}))`
)

var insertWithMessageSQL = outboxdb.Joined(insertSQL, len(write(insertSQL, idempotencydb.Record{}, 0).Args))

// lock returns the statement that tries to take the key until the transaction ends.
func (h *hold) lock(id idempotencydb.ID, lockTime time.Duration, shared bool) storage.Statement {
	sql := lockSQL
	if shared {
		sql = lockSharedSQL
	}
	return storage.Statement{
		SQL:  sql,
		Args: []any{lockID(id), strconv.FormatInt(lockTime.Milliseconds(), 10) + "ms"},
		Row: func(row storage.Row) error {
			var locked *bool
			err := row.Scan(&locked, &h.isolation, new(string))
			h.locked, h.overflow = locked != nil && *locked, locked == nil
			return err
		},
	}
}

// peek returns the statement that takes a lock which is to be given back at once.
func (h *hold) peek(id idempotencydb.ID) storage.Statement {
	return storage.Statement{SQL: `SELECT ` + tryLock, Args: []any{lockID(id)}, Row: storage.Into(&h.locked)}
}

func lockID(id idempotencydb.ID) int64 {
	sum := FingerprintOf(id.Key, id.Scope, id.Operation)
	return int64(binary.BigEndian.Uint64(sum[:]))
}
