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
			CASE WHEN due >= 0 THEN {after due}` + hideFlows + ` END, CASE WHEN expires >= 0 THEN {after expires} END, retention,
			parent_id, flow, no_return = 1
		FROM ` + dialect.PostgresUnnest(`id text, kind text, key text, status text, owner text, plan text, step text, correlation_id text,
			fingerprint bytea, envelope bytea, state bytea, due bigint, expires bigint, retention bigint, parent_id text, flow text, no_return bigint`) + ` c
		ON CONFLICT (key, kind) WHERE latest DO NOTHING
		RETURNING id, cancelled, wakes`

	// ANY keeps this off the other rows, in a plan made while there were none.
	postgresSaveSQL = `WITH saved AS (
			UPDATE {sagas} s SET version = s.version + 1, updated_at = {now}, status = c.status, step = c.step,
				attempts = c.attempts, doubt = c.doubt = 1, no_return = c.no_return = 1,
				failed_step = c.failed_step, failure = c.failure, error = c.error,
				state = CASE WHEN c.state = '' THEN s.state ELSE c.state END,
				owner = CASE WHEN c.kept = 1 THEN s.owner ELSE '' END,
				due_at = CASE WHEN c.due >= 0 THEN {after c.due} WHEN c.kept = 1 THEN s.due_at END,
				expires_at = CASE WHEN c.expires >= 0 THEN {after c.expires} END
			FROM ` + dialect.PostgresUnnest(saveColumns) + ` c
			WHERE s.id = ANY ($1::text[]) AND s.id = c.id AND s.version = c.version
			RETURNING s.id, s.cancelled, c.event, c.event_step, c.error, c.took
		), noted AS (
			INSERT INTO {saga_history} (at, saga_id, event, step, error, took)
			SELECT {now}, id, event, event_step, error, took FROM saved WHERE event <> ''
		)
		SELECT id, cancelled, 0::bigint FROM saved`

	postgresSaveFlowsSQL = `WITH saved AS (
			UPDATE {sagas} s SET ` + flowSet + ` FROM ` + dialect.PostgresUnnest(flowColumns) + ` c
			WHERE s.id = ANY ($1::text[]) AND s.id = c.id AND s.version = c.version
			RETURNING s.id, s.cancelled, s.wakes, c.event, c.event_step, c.error, c.took, c.signal_saga, c.signal_name, c.signal_id, c.correlation_id
		), noted AS (
			INSERT INTO {saga_history} (at, saga_id, event, step, error, took, message_id, correlation_id)
			SELECT {now}, id, event, event_step, error, took, signal_id, correlation_id FROM saved WHERE event <> ''
		), used AS (
			UPDATE {saga_signals} g SET ` + spend + `'used' FROM saved c
			WHERE g.saga_id = ANY (ARRAY(SELECT signal_saga FROM saved WHERE signal_name <> ''))
				AND g.saga_id = c.signal_saga AND g.name = c.signal_name AND g.id = c.signal_id
		)
		SELECT id, cancelled, wakes FROM saved`

	// OFFSET keeps the lookup of each saga by itself.
	postgresSendSQL = `WITH addressed AS MATERIALIZED (
			SELECT c.*, s.* FROM ` + dialect.PostgresUnnest(sendColumns) + ` c, LATERAL (
				SELECT s.id AS saga_id, s.status, ` + earlierSQL + ` AS n FROM {sagas} s WHERE ` + recipientSQL + ` OFFSET 0
			) s
		), accepted AS (` + acceptSQL + ` RETURNING message_id),
		answers AS MATERIALIZED (SELECT message_id, saga_id, status, kind, message_id IN (SELECT message_id FROM accepted) AS accepted FROM addressed),
		woken AS (INSERT INTO {saga_wakes} (due_at, kind, saga_id) SELECT {now}, kind, saga_id FROM answers WHERE accepted)
		SELECT message_id, saga_id, status, accepted FROM answers`
)

const (
	// held is read as it is once locked, so an instance that ends at this moment is
	// either seen to have ended, or sees the signal as it ends.
	postgresDeliverSQL = `WITH asked AS MATERIALIZED (
			SELECT seq, saga_id, undo FROM {saga_wakes} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		), held AS MATERIALIZED (
			SELECT id, status IN ` + ended + ` OR flow = '' AS deaf FROM {sagas} WHERE id = ANY (ARRAY(SELECT saga_id FROM asked)) {skip}
		), taken AS MATERIALIZED (
			SELECT a.*, coalesce(h.deaf, true) AS deaf FROM asked a LEFT JOIN held h ON h.id = a.saga_id
			WHERE h.id IS NOT NULL OR (SELECT true FROM {sagas} WHERE id = a.saga_id) IS NULL
		), spent AS (
			DELETE FROM {saga_wakes} WHERE seq = ANY (ARRAY(SELECT seq FROM taken))
		), put_off AS (
			UPDATE {saga_wakes} SET due_at = {after 50000} WHERE seq = ANY (ARRAY(SELECT seq FROM asked EXCEPT SELECT seq FROM taken))
		), woken AS (
			UPDATE {sagas} s ` + deliver + `
			FROM (SELECT saga_id, bool_or(undo) AS undo FROM taken GROUP BY saga_id) w
			WHERE s.id = ANY (ARRAY(SELECT id FROM held)) AND ` + deliverable + `
		), kept AS MATERIALIZED (
			SELECT ctid AS place, * FROM {saga_signals}
			WHERE saga_id = ANY (ARRAY(SELECT saga_id FROM taken WHERE deaf)) AND state = 'kept' FOR UPDATE
		), unused AS (
			UPDATE {saga_signals} SET ` + spend + `'unused' WHERE ctid = ANY (ARRAY(SELECT place FROM kept))
		) ` + toHookSQL + ` FROM kept`
)

func (postgres) insert(rows [][]any, written func(driver.Row) error) driver.Op {
	return driver.SQL(postgresInsertSQL, dialect.PostgresArrays(rows)...).Each(written)
}

func (postgres) save(rows [][]any, written func(driver.Row) error) driver.Op {
	return driver.SQL(postgresSaveSQL, dialect.PostgresArrays(rows)...).Each(written)
}

func (postgres) saveFlows(rows [][]any, written func(driver.Row) error) driver.Op {
	return driver.SQL(postgresSaveFlowsSQL, dialect.PostgresArrays(rows)...).Each(written)
}

func (postgres) send(rows [][]any, answer func(driver.Row) error) driver.Op {
	return driver.SQL(postgresSendSQL, dialect.PostgresArrays(rows)...).Each(answer)
}

func (postgres) deliver(kind string, n int) driver.Op { return driver.SQL(postgresDeliverSQL, kind, n) }

func (postgres) among() string { return `= ANY ($1::text[])` }

func (postgres) list() string { return `unnest($1::text[]) AS k (value)` }

func (postgres) impatient() driver.Op {
	return driver.SQL(`SELECT set_config('lock_timeout', '50ms', true)`)
}

func (postgres) forUpdate(sql string) string { return sql + ` FOR UPDATE` }

func (postgres) pruneSQL() string {
	return `WITH expired AS MATERIALIZED (` + expiredSQL + `),
		forgotten AS (DELETE FROM {saga_history} WHERE saga_id IN (SELECT id FROM expired)),
		spent AS (DELETE FROM {saga_signals} WHERE saga_id IN (SELECT id FROM expired) AND state <> 'kept'),
		unlinked AS (DELETE FROM {saga_children} WHERE root_id IN (SELECT id FROM expired))
		DELETE FROM {sagas} WHERE id IN (SELECT id FROM expired)`
}
