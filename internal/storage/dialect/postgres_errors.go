package dialect

import (
	"database/sql"
	sqldriver "database/sql/driver"
	"errors"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/storage/driver"
)

// The drivers' errors are known by shape, so that no driver is imported.
type (
	coded interface { // pgx and lib/pq
		error
		SQLState() string
	}
	fielded interface { // bun's pgdriver
		error
		Field(byte) string
	}
)

// SQLState returns the code with which PostgreSQL raised err, or "".
func SQLState(err error) string {
	if e, ok := errors.AsType[coded](err); ok {
		return e.SQLState()
	}
	if e, ok := errors.AsType[fielded](err); ok {
		return e.Field('C')
	}
	return ""
}

// PostgresFault classifies an error of any PostgreSQL driver by the server's
// code, or failing that by the standard library's errors.
func PostgresFault(err error) driver.Fault {
	state := SQLState(err)
	switch class := state[:min(2, len(state))]; {
	case state == "":
		_, network := errors.AsType[net.Error](err)
		if network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
			errors.Is(err, sqldriver.ErrBadConn) || errors.Is(err, sql.ErrConnDone) {
			return driver.Disconnected
		}
		return driver.NoFault
	case state == "40001", state == "40P01":
		return driver.Conflict
	case state == "23505":
		return driver.Duplicate
	case state == "42P01", state == "3F000":
		return driver.MissingTable
	case state == "57014":
		return driver.Stopped
	case state == "53200", state == "53400":
		return driver.Exhausted
	case state == "55P03":
		return driver.Locked
	case state == "25006":
		return driver.ReadOnly
	case state == "25P02":
		return driver.BrokenTx
	case state == "25P03", state == "25P04":
		return driver.Expired
	case class == "53", state == "58030":
		return driver.Shortage
	case class == "08", strings.HasPrefix(state, "57P"):
		return driver.Disconnected
	}
	return driver.Rejected
}

// PostgresCommitError returns the error for a COMMIT that was sent to PostgreSQL
// and failed with err. Only a refusal by the server proves that nothing was committed.
func PostgresCommitError(err error) error {
	state := SQLState(err)
	// The server can also fail while it writes the commit record: for want of
	// disk (53), on an I/O error (58), or by a fault of its own (XX).
	inDoubt := state == "" || state == "40003" || state == "25P04" || strings.HasPrefix(state, "57P") ||
		slices.Contains([]string{"08", "53", "58", "XX"}, state[:min(2, len(state))])
	if err != nil && inDoubt {
		return driver.LostCommit{Cause: err}
	}
	return err
}

func (postgres) SequenceBehind(duplicate error) bool {
	return strings.Contains(duplicate.Error(), "onceward_outbox_pkey")
}
