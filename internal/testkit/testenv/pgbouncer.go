package testenv

import (
	"os"
	"testing"
)

const pgBouncerVariable = "ONCEWARD_TEST_PGBOUNCER"

// PgBouncer returns the URL of a PgBouncer in transaction mode that other tests
// share. It passes on every database of a PostgreSQL server.
func PgBouncer(t testing.TB) string {
	t.Helper()
	return serverURL(t, "PgBouncer", pgBouncerVariable)
}

// Pooled reports whether [Postgres] itself is behind PgBouncer, as it is under
// `make test-pgbouncer`.
func Pooled() bool {
	url := os.Getenv(pgBouncerVariable)
	return url != "" && url == os.Getenv(postgresVariable)
}

// SkipIfPooled leaves out a test that has no meaning when [Pooled]. The reason
// says what a pooler lacks.
func SkipIfPooled(t testing.TB, reason string) {
	t.Helper()
	if Pooled() {
		t.Skip("not behind PgBouncer: " + reason)
	}
}
