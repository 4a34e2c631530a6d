// Package sagadb owns the tables of sagas and processes: their instances, their
// history, their time-outs, their signals and their children.
package sagadb

import (
	"context"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Subject is what workers watch.
const Subject = "saga"

// Table is the sagas in one database.
type Table struct {
	core *storage.Core
	sql  statements
}

// New returns the sagas in core.
func New(core *storage.Core) Table {
	return Table{core, dialect.Choose[statements](core.Dialect, postgres{}, sqlite{})}
}

// statements is the SQL that differs between dialects.
type statements interface {
	// insert and save write many rows. They call back with the id of each row
	// that was written, whether it has been cancelled, and its wakes.
	insert(rows [][]any, written func(driver.Row) error) driver.Op
	save(rows [][]any, written func(driver.Row) error) driver.Op
	saveFlows(rows [][]any, written func(driver.Row) error) driver.Op

	// send calls back, for each signal that has a saga, with its message id, the saga's
	// id and status, and whether it was accepted.
	send(rows [][]any, answer func(driver.Row) error) driver.Op

	deliver(kind string, n int) driver.Op

	// among matches the strings in $1, and list is a table k of them, in the column value.
	among() string
	list() string

	// impatient makes the transaction give up on a lock at once.
	impatient() driver.Op

	// forUpdate makes a query hold its rows until the transaction ends.
	forUpdate(sql string) string

	pruneSQL() string
}

const expiredSQL = `SELECT id FROM {sagas} WHERE expires_at <= {now} LIMIT $1 {skip}`

// Prune deletes the expired instances with their history, and returns how many went.
func (t Table) Prune(ctx context.Context) (int64, error) { return t.core.Prune(ctx, t.sql.pruneSQL()) }
