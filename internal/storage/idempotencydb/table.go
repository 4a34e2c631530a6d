package idempotencydb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Table is the records in one database. It is the Backend in SQL, and it makes
// the claims of the one-commit form. Make one for each operation or store.
type Table struct {
	core    *storage.Core
	dialect keyLocks
	sweeps  sweepSchedule
}

// New returns the records in core.
func New(core *storage.Core) *Table {
	return &Table{core: core, dialect: dialect.Choose[keyLocks](core.Dialect, postgres{}, new(sqlite))}
}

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

	releaseSQL = `DELETE FROM {idempotency}` + whereID + ` AND owner = $4 AND state = 'running'`
)

var leases = &storage.Leases[struct{}]{Leases: dialect.Leases{
	Table:   `{idempotency}`,
	Columns: `key text, scope text, operation text, owner text, ttl bigint`,
	Held:    `t.key = c.key AND t.scope = c.scope AND t.operation = c.operation AND t.owner = c.owner AND t.state = 'running'`,
	Set:     `expires_at = {after c.ttl}`,
}}

// lookup is the result of reading a key.
type lookup struct {
	Record
	exists bool // there is a row
	live   bool // and it has not expired
}

func (l *lookup) read(id ID) driver.Op {
	return driver.SQL(readSQL, id.Key, id.Scope, id.Operation).Each(func(row driver.Row) error {
		l.ID, l.exists = id, true
		return row.Scan(&l.live, (*string)(&l.State), &l.Owner, &l.CorrelationID, &l.Fingerprint, &l.Result)
	})
}

// write returns insertSQL, or a statement built on it, for r.
func write(sql string, r Record, ttl time.Duration) driver.Statement {
	return driver.SQL(sql, r.Key, r.Scope, r.Operation, string(r.State), r.Owner, r.CorrelationID, r.Fingerprint, driver.NotNull(r.Result), ttl.Microseconds())
}

// Claim implements Backend.
func (t *Table) Claim(ctx context.Context, r Record, ttl time.Duration) (Record, error) {
	for {
		// Reading first keeps replays from writing, and from queueing on the row.
		var found lookup
		err := t.core.Query(ctx, found.read(r.ID))
		if err != nil || found.live {
			return found.Record, err
		}
		if won, err := t.core.Change(ctx, write(claimSQL, r, ttl)); err != nil || won {
			return r, err
		}
	}
}

// Renew implements Backend.
func (t *Table) Renew(ctx context.Context, r Record, ttl time.Duration) (bool, error) {
	_, held, err := leases.Renew(ctx, t.core, r.Key, r.Scope, r.Operation, r.Owner, ttl.Microseconds())
	return held, err
}

// Complete implements Backend.
func (t *Table) Complete(ctx context.Context, r Record, ttl time.Duration) (bool, error) {
	return t.core.Change(ctx, write(completeSQL, r, ttl))
}

// Release implements Backend.
func (t *Table) Release(ctx context.Context, r Record) error {
	return t.core.Run(ctx, driver.SQL(releaseSQL, r.Key, r.Scope, r.Operation, r.Owner))
}

// ExtendLeases adds d to the lock of every running record.
func (*Table) ExtendLeases(d time.Duration) storage.Op {
	return storage.ExtendLeases("{idempotency}", "expires_at", "state = 'running'", d)
}
