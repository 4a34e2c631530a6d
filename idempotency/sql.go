package idempotency

import (
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
)

const (
	whereID = ` WHERE key = $1 AND scope = $2 AND operation = $3`

	readSQL = `SELECT expires_at > {now}, state, owner, correlation_id, fingerprint, result FROM {idempotency}` + whereID

	// A plain insert is the last defence of the one-commit form: should two
	// holders ever meet, the second one's work is undone, and it replays.
	insertSQL = `INSERT INTO {idempotency} AS r
		(key, scope, operation, state, owner, correlation_id, fingerprint, result, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, {now}, {after $9})`
	deleteExpiredSQL = `DELETE FROM {idempotency}` + whereID + ` AND expires_at <= {now}`

	claimSQL = insertSQL + ` ON CONFLICT (key, scope, operation) DO UPDATE SET
		state = excluded.state, owner = excluded.owner, correlation_id = excluded.correlation_id,
		fingerprint = excluded.fingerprint, result = excluded.result, expires_at = excluded.expires_at,
		created_at = CASE WHEN r.owner = excluded.owner THEN r.created_at ELSE excluded.created_at END
		WHERE r.expires_at <= {now}`
	completeSQL = claimSQL + ` OR r.owner = excluded.owner`

	whereHeld  = whereID + ` AND owner = $4 AND state = 'running'`
	renewSQL   = `UPDATE {idempotency} SET expires_at = {after $5}` + whereHeld
	releaseSQL = `DELETE FROM {idempotency}` + whereHeld
)

// savepoint is a name, which may be in use several times over in a transaction.
type savepoint string

const (
	beforeClaim savepoint = "onceward_claim"
	beforeWork  savepoint = "onceward_work"
)

func (s savepoint) set() storage.Statement { return storage.Statement{SQL: "SAVEPOINT " + string(s)} }

func (s savepoint) release() storage.Statement {
	return storage.Statement{SQL: "RELEASE SAVEPOINT " + string(s)}
}

// rollback must be sent alone: a failed transaction cannot prepare the rest of a pipeline.
func (s savepoint) rollback() storage.Statement {
	return storage.Statement{SQL: "ROLLBACK TO SAVEPOINT " + string(s)}
}

// lookup is the result of reading a key.
type lookup struct {
	idempotencydb.Record
	exists bool // there is a row
	live   bool // and it has not expired
}

func (l *lookup) read(id idempotencydb.ID) storage.Statement {
	return storage.Statement{SQL: readSQL, Args: []any{id.Key, id.Scope, id.Operation}, Row: func(row storage.Row) error {
		l.ID, l.exists = id, true
		return row.Scan(&l.live, (*string)(&l.State), &l.Owner, &l.CorrelationID, &l.Fingerprint, &l.Result)
	}}
}

// write returns insertSQL, or a statement built on it, for r.
func write(sql string, r idempotencydb.Record, ttl time.Duration) storage.Statement {
	if r.Result == nil {
		r.Result = []byte{} // nil would be NULL
	}
	return storage.Statement{SQL: sql, Args: []any{
		r.Key, r.Scope, r.Operation, string(r.State), r.Owner, r.CorrelationID, r.Fingerprint, r.Result, ttl.Microseconds(),
	}}
}
