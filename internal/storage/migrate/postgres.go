package migrate

import (
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

type postgres struct{}

func (postgres) lock(schema string, hasSchema *bool) driver.Op {
	const lock = `SELECT pg_advisory_xact_lock(hashtextextended('onceward migrate ' || `
	return driver.Ops{
		// A snapshot from before the lock would miss the winner's work.
		driver.SQL(`SET TRANSACTION ISOLATION LEVEL READ COMMITTED`),
		driver.SQL(lock+`$1::text, 0))`, schema),
		// The same lock, for a process that finds the schema by its search path.
		driver.SQL(lock+`coalesce(nullif($1::text, ''), `+dialect.PostgresSchema+`), 0))`, schema),
		driver.SQL(`SELECT $1::text = '' OR EXISTS (SELECT FROM pg_namespace WHERE nspname = $1::text)`, schema).Into(hasSchema),
	}
}

func (postgres) prelude(schema string) []string {
	const versions = `CREATE TABLE IF NOT EXISTS {migrations} (version integer PRIMARY KEY, compatible_from integer NOT NULL, applied_at timestamptz NOT NULL)`
	if schema == "" {
		return []string{versions}
	}
	return []string{`CREATE SCHEMA IF NOT EXISTS "` + schema + `"`, versions}
}
