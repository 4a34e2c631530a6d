package sagadb

import (
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// postgres writes all the rows with one statement, which takes an array for each column.
type postgres struct{}

var (
	postgresInsertSQL = `INSERT INTO {sagas} (` + insertColumns + `)
		SELECT {now}, {now}, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state,
			CASE WHEN due >= 0 THEN {after due} END, CASE WHEN expires >= 0 THEN {after expires} END, retention
		FROM ` + dialect.PostgresUnnest(`id text, kind text, key text, status text, owner text, plan text, step text, correlation_id text,
			fingerprint bytea, envelope bytea, state bytea, due bigint, expires bigint, retention bigint`) + ` c
		ON CONFLICT (key, kind) WHERE latest DO NOTHING
		RETURNING id, cancelled`

	// ANY keeps this off the other rows, in a plan made while there were none.
	postgresSaveSQL = `WITH saved AS (
			UPDATE {sagas} s SET version = s.version + 1, updated_at = {now}, status = c.status, step = c.step,
				attempts = c.attempts, doubt = c.doubt = 1, no_return = c.no_return = 1,
				failed_step = c.failed_step, failure = c.failure, error = c.error,
				state = CASE WHEN c.state = '' THEN s.state ELSE c.state END,
				owner = CASE WHEN c.kept = 1 THEN s.owner ELSE '' END,
				due_at = CASE WHEN c.due >= 0 THEN {after c.due} WHEN c.kept = 1 THEN s.due_at END,
				expires_at = CASE WHEN c.expires >= 0 THEN {after c.expires} END
			FROM ` + dialect.PostgresUnnest(`id text, version bigint, status text, step text, attempts bigint, doubt bigint, no_return bigint,
				failed_step text, failure bytea, error text, state bytea, kept bigint, due bigint, expires bigint,
				event text, event_step text, took bigint`) + ` c
			WHERE s.id = ANY ($1::text[]) AND s.id = c.id AND s.version = c.version
			RETURNING s.id, s.cancelled, c.event, c.event_step, c.error, c.took
		), noted AS (
			INSERT INTO {saga_history} (at, saga_id, event, step, error, took)
			SELECT {now}, id, event, event_step, error, took FROM saved WHERE event <> ''
		)
		SELECT id, cancelled FROM saved`

	postgresNextDueSQL = nextDueSQL(`unnest($1::text[]) AS k (value)`)
)

func (postgres) insert(rows [][]any, written func(driver.Row) error) driver.Op {
	return driver.SQL(postgresInsertSQL, dialect.PostgresArrays(rows)...).Each(written)
}

func (postgres) save(rows [][]any, written func(driver.Row) error) driver.Op {
	return driver.SQL(postgresSaveSQL, dialect.PostgresArrays(rows)...).Each(written)
}

func (postgres) impatient() driver.Op {
	return driver.SQL(`SELECT set_config('lock_timeout', '50ms', true)`)
}

func (postgres) forUpdate(sql string) string { return sql + ` FOR UPDATE` }

func (postgres) nextDueSQL() string { return postgresNextDueSQL }

func (postgres) pruneSQL() string {
	return `WITH expired AS MATERIALIZED (` + expiredSQL + `),
		forgotten AS (DELETE FROM {saga_history} WHERE saga_id IN (SELECT id FROM expired))
		DELETE FROM {sagas} WHERE id IN (SELECT id FROM expired)`
}
