// Package dialect is what differs between kinds of database, apart from any one
// table's SQL. Nothing here has a default, so a new dialect does not compile
// until it has answered every question.
package dialect

import (
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Dialect is a kind of database. A method returns nil where the database needs
// no statement to do what it asks.
type Dialect interface {
	// Name is that of the dialect's folder of migrations.
	Name() string

	// CheckSchema refuses the name of a schema that the database cannot have.
	CheckSchema(schema string) error

	// ReadOnly asks the database whether it refuses writes. It always sends a statement.
	ReadOnly(readOnly *bool) driver.Op

	// Serializable asks whether a plain read would run at SERIALIZABLE, and so could fail.
	Serializable(serializable *bool) driver.Op

	// UseIndexes keeps the statements after it, in one transaction of the
	// library's own, on their indexes, whatever the tables' statistics say.
	UseIndexes() driver.Op

	// Lock waits for a name within one of the library's tables, and holds it until
	// the transaction ends. Every process on that table gets the same lock, however
	// it finds the schema.
	Lock(schema, table, name string) driver.Op

	// LimitIdle ends the transaction, and so frees its locks, if its process is silent for d.
	LimitIdle(d time.Duration) driver.Op

	// LimitLockWait fails any later statement of the transaction that waits d for a lock.
	LimitLockWait(d time.Duration) driver.Op

	// OneWriter reports whether a transaction that writes keeps all others from writing.
	OneWriter() bool

	// Renew extends leases, and passes over any whose row is locked. A request is the
	// values of l.Columns and then a number. For each whose owner has its lease, held
	// gets that number, whether it was extended, and l.Returning.
	Renew(l Leases, requests [][]any, held func(driver.Row) error) driver.Op

	// SequenceBehind reports whether a duplicate key is a seq that the outbox drew twice.
	SequenceBehind(duplicate error) bool

	spelling() spelling
}

// Notifier is a Dialect whose processes can wake each other. With any other, they poll.
type Notifier interface {
	// Notify sends on channel the schema's name, a slash and the subject.
	Notify(channel, schema, subject string) driver.Op

	// FindSchema reads the name of the schema that a process which names none is in.
	FindSchema(schema *string) driver.Op
}

// The dialects.
var (
	Postgres Dialect = postgres{}
	SQLite   Dialect = sqlite{}
)

// Choose returns the value that is meant for d. It is the only way to branch on
// a dialect: a new one adds an argument, which every caller must then give.
func Choose[T any](d Dialect, onPostgres, onSQLite T) T {
	switch d {
	case Postgres:
		return onPostgres
	case SQLite:
		return onSQLite
	}
	panic("dialect: Choose lacks " + d.Name())
}
