// Package sqlstate reads PostgreSQL's error codes, whichever driver carries them.
package sqlstate

import "errors"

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

// Of returns the code with which PostgreSQL raised err, or "".
func Of(err error) string {
	if e, ok := errors.AsType[coded](err); ok {
		return e.SQLState()
	}
	if e, ok := errors.AsType[fielded](err); ok {
		return e.Field('C')
	}
	return ""
}

// IsConflict reports whether PostgreSQL rolled a transaction back to keep it
// isolated or to end a deadlock, so that running it again may succeed.
func IsConflict(err error) bool {
	state := Of(err)
	return state == "40001" || state == "40P01"
}
