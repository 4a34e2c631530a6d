package idempotency

import (
	"encoding/binary"
	"strconv"
	"time"

	"github.com/onceward/onceward/internal/engine"
	"github.com/onceward/onceward/internal/enqueue"
	"github.com/onceward/onceward/internal/records"
)

const (
	// The table's oid keeps the locks of different schemas apart.
	tryLock = `pg_try_advisory_xact_lock($1::bigint # '{idempotency}'::regclass::oid::bigint)`

	// The time-out ends the transaction of a silent holder; a stricter one stays in force.
	afterLock = `, current_setting('transaction_isolation'),
		CASE WHEN nullif(current_setting('idle_in_transaction_session_timeout'), '0')::interval <= $2::text::interval
		THEN '' ELSE set_config('idle_in_transaction_session_timeout', $2::text, true) END`

	lockSQL = `SELECT ` + tryLock + afterLock

	// All sessions share one table of locks, so a transaction takes no more than
	// the server allows for each. Its further keys are guarded by their rows alone.
	locksTaken    = `coalesce(nullif(current_setting('onceward.locks', true), ''), '0')::integer`
	lockSharedSQL = `SELECT CASE WHEN ` + locksTaken + ` >= current_setting('max_locks_per_transaction')::integer THEN true
		WHEN ` + tryLock + ` THEN set_config('onceward.locks', (` + locksTaken + ` + 1)::text, true) <> '' ELSE false END` + afterLock

	// probeSQL raises a serialisation failure if the key has a record that the
	// transaction's snapshot is too old to show.
	probeSQL = insertSQL + ` ON CONFLICT DO NOTHING`

	prunePostgresSQL = `DELETE FROM {idempotency} WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM {idempotency} WHERE expires_at <= {now} ORDER BY expires_at LIMIT $1::bigint {skip}))`
)

var insertWithMessageSQL = enqueue.Joined(insertSQL, len(write(insertSQL, records.Record{}, 0).Args))

// lock returns the statement that tries to take the key until the transaction ends.
func (h *hold) lock(id records.ID, lockTime time.Duration, shared bool) engine.Statement {
	sql := lockSQL
	if shared {
		sql = lockSharedSQL
	}
	sum := FingerprintOf(id.Key, id.Scope, id.Operation)
	limit := strconv.FormatInt(lockTime.Milliseconds(), 10) + "ms"
	return engine.Statement{
		SQL:  sql,
		Args: []any{int64(binary.BigEndian.Uint64(sum[:])), limit},
		Row:  engine.Into(&h.locked, &h.isolation, new(string)),
	}
}
