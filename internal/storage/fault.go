package storage

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/storage/sqlstate"
	"github.com/onceward/onceward/internal/work/blame"
)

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
	Spoilt                    // the user's code left its transaction unfit to commit
)

// Classify returns what err means.
func (c *Core) Classify(err error) Fault {
	if err == nil {
		return NoFault
	}
	if _, ok := errors.AsType[spoilt](err); ok {
		return Spoilt
	}
	if _, ok := errors.AsType[lostRace](err); ok {
		return Conflict
	}
	switch fault := c.conn.Classify(err); {
	case fault != NoFault && fault != Disconnected:
		return fault
	// A driver cuts its own connection to stop a statement.
	case errors.Is(err, context.Canceled):
		return Cancelled
	case blame.IsTimeout(err):
		return TimedOut
	default:
		return fault
	}
}

// PostgresFault classifies an error of any PostgreSQL driver by the server's
// code, or failing that by the standard library's errors.
func PostgresFault(err error) Fault {
	state := sqlstate.Of(err)
	switch class := state[:min(2, len(state))]; {
	case state == "":
		_, network := errors.AsType[net.Error](err)
		if network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
			errors.Is(err, driver.ErrBadConn) || errors.Is(err, sql.ErrConnDone) {
			return Disconnected
		}
		return NoFault
	case sqlstate.IsConflict(err):
		return Conflict
	case state == "23505":
		return Duplicate
	case state == "42P01", state == "3F000":
		return MissingTable
	case state == "57014":
		return Stopped
	case state == "53200", state == "53400":
		return Exhausted
	case state == "55P03":
		return Locked
	case state == "25006":
		return ReadOnly
	case state == "25P02":
		return Spoilt
	case state == "25P03", state == "25P04":
		return Expired
	case class == "53", state == "58030":
		return Shortage
	case class == "08", strings.HasPrefix(state, "57P"):
		return Disconnected
	}
	return Rejected
}

// PostgresCommitError returns the error for a COMMIT that was sent to PostgreSQL
// and failed with err. Only a refusal by the server proves that nothing was committed.
func PostgresCommitError(err error) error {
	state := sqlstate.Of(err)
	// The server can also fail while it writes the commit record: for want of
	// disk (53), on an I/O error (58), or by a fault of its own (XX).
	inDoubt := state == "" || state == "40003" || state == "25P04" || strings.HasPrefix(state, "57P") ||
		slices.Contains([]string{"08", "53", "58", "XX"}, state[:min(2, len(state))])
	if err != nil && inDoubt {
		return lostCommit{err}
	}
	return err
}
