// Package driver is what storage asks of a database client. Tables write
// statements, drivers move them, and neither knows the other.
package driver

import (
	"context"
	"time"
)

// Conn is the part of a driver that needs no transaction type. It sends the
// statements of one call in one round trip where it can, and stops at the
// first error. Run, Query and Renew use a spare connection if the pool is exhausted.
type Conn interface {
	// Classify says what an error of this driver's means. It returns NoFault for
	// any other error.
	Classify(err error) Fault

	// Run commits the statements together, at READ COMMITTED.
	Run(ctx context.Context, stmts []Statement) error

	// Renew is Run for the renewal of leases, which has a spare of its own and goes
	// first in any queue. began is a time from before the first statement ran.
	Renew(ctx context.Context, stmts []Statement) (began time.Time, err error)

	// Query runs statements that only read. Settings local to a transaction
	// last until the final one.
	Query(ctx context.Context, stmts []Statement) error

	// Listen calls notify with the payload of each notification on channel,
	// until ctx ends or the connection fails. It takes no slot of the pool. It
	// returns errors.ErrUnsupported where notifications cannot be had.
	Listen(ctx context.Context, channel string, ready func(), notify func(payload string)) error

	// Capacity says how many transactions can be open at once, as of now.
	Capacity() Capacity

	// DropReadOnly has the connections that refuse writes replaced. It does not wait.
	DropReadOnly()
}

// Capacity is what transactions compete for.
type Capacity struct {
	Size int // 0 for no limit; spares do not count

	// FreedByContext says that a transaction gives up its place when its context
	// ends, even if its callback has not returned.
	FreedByContext bool

	// Patience, if set, ends a wait for a place with the error Timeout.
	Patience time.Duration
	Timeout  error
}

// Driver connects storage to a database whose transactions have type Tx.
type Driver[Tx any] interface {
	Conn

	// Begin starts a transaction at the database's default isolation level,
	// and runs first in it.
	Begin(ctx context.Context, first []Statement) (Session[Tx], error)

	// Exec runs the statements in tx. If the database has ended tx by itself, and
	// would commit them one by one, it returns ErrTxEnded instead.
	Exec(ctx context.Context, tx Tx, stmts []Statement) error
}

// Session is an open transaction. Exactly one of Commit and Rollback is called.
type Session[Tx any] interface {
	Tx() Tx

	// Commit runs last and commits. If the outcome is unknown, the error is a
	// LostCommit; after any other error nothing was committed. It runs nothing in
	// a transaction that has ended, however that came about. The failure of one of
	// last is a BeforeCommit.
	Commit(ctx context.Context, last []Statement) error

	// Rollback returns ErrTxEnded or ErrTxBusy if it found the transaction so.
	// Any other error means that the connection is lost.
	Rollback(ctx context.Context) error
}
