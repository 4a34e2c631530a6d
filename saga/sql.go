package saga

import (
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
)

// dialect is the SQL that differs between databases.
type dialect struct {
	// insert and save write many rows. They call back with the id of each row
	// that was written.
	insert func(rows [][]any, written func(storage.Row) error) []storage.Statement
	save   func(rows [][]any, written func(storage.Row) error) []storage.Statement

	impatient string // makes a transaction give up on a lock at once
	idleLimit string // ends a transaction that is silent for $1 milliseconds
	forUpdate string
	probe     string
	prune     string
}

var dialects = map[storage.Dialect]*dialect{storage.Postgres: &postgres, storage.SQLite: &sqlite}

// Times in a row of insert or save are microseconds from now, or this.
const noTime int64 = -1

const insertColumns = `created_at, updated_at, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state, due_at, expires_at, retention`

// insertSQL writes one row, and fails if its key is taken.
const insertSQL = `INSERT INTO {sagas} (` + insertColumns + `)
	VALUES ({now}, {now}, $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11,
		CASE WHEN CAST($12 AS bigint) >= 0 THEN {after $12} END, CASE WHEN CAST($13 AS bigint) >= 0 THEN {after $13} END, $14)`

// insertRow returns c as a row for insertSQL or dialect.insert.
func (c *change) insertRow() []any {
	due, expires := c.times()
	return []any{
		c.id, c.kind, c.key, string(c.status), c.owner, c.plan, c.step, c.origin.CorrelationID,
		nonNil(c.fingerprint), envelope.Pack(nil, c.origin), c.state, due, expires, c.retention.Microseconds(),
	}
}

// saveRow returns c as a row for dialect.save. A kept row with no due time
// keeps the one it has, and an empty state means the one it has.
func (c *change) saveRow() []any {
	due, expires := c.times()
	state := []byte{}
	if c.stateChanged {
		state = c.state
	}
	return []any{
		c.id, c.version, string(c.status), c.step, int64(c.attempts), bit(c.doubt), bit(c.noReturn),
		c.failedStep, nonNil(c.failure), c.lastError, state, bit(c.kept()), due, expires,
		string(c.event), c.eventStep, c.took.Microseconds(),
	}
}

func (c *change) times() (due, expires int64) {
	due, expires = noTime, noTime
	if c.status.active() && (c.release || c.extend) {
		due = c.due.Microseconds()
	}
	if c.status.ended() {
		expires = c.retention.Microseconds()
	}
	return due, expires
}

func bit(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func nonNil(b []byte) []byte {
	if b == nil {
		return []byte{} // nil would be NULL
	}
	return b
}

// probeSQL returns each kind in $1 with the times when its next instance and
// time-out are due, and the time.
func probeSQL(kinds string) string {
	return `SELECT k.value,
		(SELECT due_at FROM {sagas} WHERE kind = k.value AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
		(SELECT due_at FROM {saga_timeouts} WHERE kind = k.value ORDER BY due_at LIMIT 1),
		{now}
	FROM ` + kinds
}

const (
	byKeySQL = `SELECT ` + recordColumns + ` FROM {sagas} WHERE key = $1 AND kind = $2 AND latest`
	byIDSQL  = `SELECT ` + recordColumns + ` FROM {sagas} WHERE id = $1`

	// An instance taken from an owner may have been in the middle of its step.
	claimSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {sagas} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {sagas} SET doubt = doubt OR owner <> '', owner = $3, version = version + 1, due_at = {after $4}
		WHERE id IN (SELECT id FROM due) RETURNING ` + recordColumns

	extendSQL = `UPDATE {sagas} SET due_at = {after $3} WHERE id = $1 AND owner = $2 RETURNING `
	renewSQL  = extendSQL + `cancelled, version`
	reloadSQL = extendSQL + recordColumns

	hurrySQL = `UPDATE {sagas} SET due_at = {now} WHERE id = $1 AND owner = '' AND due_at IS NOT NULL`

	historySQL = `INSERT INTO {saga_history} (at, saga_id, event, step, error, took, message_id, correlation_id)
		VALUES ({now}, $1, $2, $3, $4, $5, $6, $7)`

	// countRepeatsSQL counts an instance's latest events that all have the error $2.
	countRepeatsSQL = `SELECT count(*) FROM {saga_history} WHERE saga_id = $1 AND seq >
		(SELECT coalesce(max(seq), 0) FROM {saga_history} WHERE saga_id = $1 AND error <> $2)`

	supersedeSQL = `UPDATE {sagas} SET latest = false WHERE id = $1`

	expiredSQL = `SELECT id FROM {sagas} WHERE expires_at <= {now} LIMIT $1 {skip}`
)

// Time-outs.
const (
	requestTimeoutSQL = `INSERT INTO {saga_timeouts} (fires_at, due_at, id, saga_id, kind, key, name, correlation_id, envelope, payload)
		VALUES ({after $1}, {after $1}, $2, $3, $4, $5, $6, $7, $8, $9)`

	claimTimeoutsSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {saga_timeouts} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {saga_timeouts} SET owner = $3, due_at = {after $4}
		WHERE id IN (SELECT id FROM due) RETURNING id, saga_id, key, name, correlation_id, envelope, payload, fires_at`

	// The time-out's dedup mark guards this, and not its lease.
	spendTimeoutSQL = `DELETE FROM {saga_timeouts} WHERE id = $1`

	postponeTimeoutSQL = `UPDATE {saga_timeouts} SET owner = '', due_at = {after $3} WHERE id = $1 AND owner = $2`
	deleteTimeoutSQL   = `DELETE FROM {saga_timeouts} WHERE id = $1 AND owner = $2`
)
