package main

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// Scripts depend on these numbers.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitNotFound    = 3
	exitUnreachable = 4
	exitVersion     = 5
	exitRefused     = 6
	exitAttention   = 7
	exitInterrupted = 130
)

const exitHelp = `Exit codes:
    0  success
    1  any other failure
    2  wrong arguments, or a malformed --db
    3  nothing has that id
    4  the database cannot be reached or opened
    5  the tables are missing, or from an incompatible release
    6  refused: not confirmed, the saga's status does not allow it, or a signal's id is taken
    7  status --check found something parked, stuck or retried for too long
  130  interrupted`

// failure is an error with its exit code, and what the operator can do about it.
type failure struct {
	error
	code   int
	advice string
}

func (f *failure) Unwrap() error { return f.error }

func fail(code int, advice, format string, args ...any) error {
	return &failure{fmt.Errorf(format, args...), code, advice}
}

func judge(err error) (code int, advice string) {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.code, f.advice
	}
	switch {
	case errors.Is(err, onceward.ErrInvalid):
		return exitUsage, ""
	case errors.Is(err, onceward.ErrNotFound):
		return exitNotFound, "Check the id. `onceward trace` takes any kind of id, and shows what it belongs to."
	case errors.Is(err, saga.ErrConflict):
		return exitRefused, "Give another --id, or none."
	case errors.Is(err, saga.ErrWrongStatus), errors.Is(err, saga.ErrEnded):
		return exitRefused, "`onceward saga show` says where it stands."
	case errors.Is(err, store.ErrCommitUnknown):
		return exitUnreachable, "Look at what became of it before you try again."
	case errors.Is(err, onceward.ErrUnavailable):
		return exitUnreachable, "The database is down or busy. Try again."
	case errors.Is(err, store.ErrNotMigrated):
		return exitVersion, "A table is missing. Check --db and --schema."
	}
	return exitFailed, ""
}

var (
	userInURL     = regexp.MustCompile(`://.*@`)
	namedPassword = regexp.MustCompile(`(?i)(password\s*=).*`)
)

// hidePasswords is for errors that repeat an argument, which may be a URL in
// the wrong place.
func hidePasswords(s string) string {
	return namedPassword.ReplaceAllString(userInURL.ReplaceAllString(s, "://xxxxx@"), "${1}xxxxx")
}
