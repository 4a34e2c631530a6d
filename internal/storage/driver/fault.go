package driver

import "errors"

// Fault is what an error means, whichever database and driver it came from.
type Fault int

// The kinds of fault.
const (
	NoFault      Fault = iota // nil, or an error that is not the database's
	Rejected                  // the server refused the statement for what it says
	Conflict                  // the transaction lost a race, and may succeed if it is run again
	Duplicate                 // a unique key is taken
	MissingTable              // a table or its schema does not exist
	Stopped                   // the server gave up on a statement that was too slow
	Exhausted                 // or on one that needed too much memory or too many locks
	Locked                    // or on its wait for a lock
	Expired                   // the server hung up on a transaction that was silent or too long
	Shortage                  // the server is out of disk or connections, or is busy
	ReadOnly                  // the server, or the transaction, only reads
	Disconnected              // the connection failed, or could not be made
	TimedOut                  // the caller's deadline passed
	Cancelled                 // the caller's context was cancelled
	BrokenTx                  // the user's code left its transaction unfit to commit
)

// ErrCommitUnknown is exported, with its documentation, by package store.
var ErrCommitUnknown = errors.New("the reply to COMMIT was lost, so the transaction may have committed")

// What a driver finds that the user's code has done to its transaction. Both are a BrokenTx.
var (
	ErrTxEnded = errors.New("the transaction had already ended, by a statement that failed or by a commit or a rollback inside it")
	ErrTxBusy  = errors.New("the transaction has rows that were not closed")
)

// LostCommit is the error of a COMMIT whose outcome is unknown. It matches ErrCommitUnknown.
type LostCommit struct{ Cause error }

func (e LostCommit) Error() string { return ErrCommitUnknown.Error() + ": " + e.Cause.Error() }

// Unwrap returns ErrCommitUnknown and the cause.
func (e LostCommit) Unwrap() []error { return []error{ErrCommitUnknown, e.Cause} }

// BeforeCommit is the failure of a statement that was to go with COMMIT.
type BeforeCommit struct{ Cause error }

func (e BeforeCommit) Error() string { return e.Cause.Error() }

// Unwrap returns the cause.
func (e BeforeCommit) Unwrap() error { return e.Cause }
