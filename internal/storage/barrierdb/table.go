// Package barrierdb owns the table of the actions that a saga's participants have heard of.
package barrierdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Table is the barriers in one database.
type Table struct{ core *storage.Core }

// New returns the barriers in core.
func New(core *storage.Core) Table { return Table{core} }

// State is how far an action has got at its participant. The values are stored.
type State string

// The states of an action.
const (
	Open    State = "open" // never committed
	Done    State = "done"
	Refused State = "refused"
	Undone  State = "undone"
)

// Action names a row, and says how long it is kept after each change.
type Action struct {
	Participant, Key string
	CorrelationID    string
	Retention        time.Duration
}

// Row is an action's state, with its result or the cause of its refusal.
type Row struct {
	State  State
	Answer []byte
}

const (
	// An action and its undo contend for one row. The idle update locks it and
	// returns its latest version, or fails if the snapshot is older than that.
	// A separate read could miss a row that was pruned in between.
	enterSQL = `INSERT INTO {barriers} AS b (created_at, expires_at, participant, key, state, correlation_id)
		VALUES ({now}, {after $3}, $1, $2, 'open', $4)
		ON CONFLICT (participant, key) DO UPDATE SET state = b.state
		RETURNING state, answer`

	leaveSQL = `UPDATE {barriers} SET expires_at = {after $3}, state = $4, answer = $5
		WHERE participant = $1 AND key = $2`

	pruneSQL = `DELETE FROM {barriers} WHERE (participant, key) IN (
		SELECT participant, key FROM {barriers} WHERE expires_at <= {now} ORDER BY expires_at LIMIT $1 {skip})`
)

// Enter waits for an action's row, and reads and holds it until the transaction
// ends. A new one is Open, and that transaction must Leave or roll back.
func (Table) Enter(a Action, r *Row) storage.Op {
	return driver.SQL(enterSQL, a.Participant, a.Key, a.Retention.Microseconds(), a.CorrelationID).Into((*string)(&r.State), &r.Answer)
}

// Leave writes the row that the transaction has entered.
func (Table) Leave(a Action, r Row) storage.Op {
	return driver.SQL(leaveSQL, a.Participant, a.Key, a.Retention.Microseconds(), string(r.State), driver.NotNull(r.Answer))
}

// Prune deletes the expired rows, and returns how many went.
func (t Table) Prune(ctx context.Context) (int64, error) { return t.core.Prune(ctx, pruneSQL) }
