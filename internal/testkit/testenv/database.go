package testenv

import (
	"testing"

	"github.com/onceward/onceward/internal/testkit/throwaway"
)

// Database returns the URL of a new, empty PostgreSQL database. It is dropped
// when the test ends, even if connections to it are still open.
//
// A schema is much cheaper. Use a database for a whole program, or for what
// PostgreSQL scopes by database, such as advisory locks and notifications.
func Database(t testing.TB) string {
	t.Helper()
	return throwaway.Database(t, Postgres(t), Name(t))
}
