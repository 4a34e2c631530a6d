package outbox

import "github.com/onceward/onceward/internal/storage"

// A transaction that has drawn a seq holds this lock on the sequence until it
// ends, and so does a probe. The CASE reads the locks after top, and
// only when some seq is not yet settled.
const postgresWriters = `CASE WHEN top > $3 THEN (
	SELECT coalesce(string_agg(CASE WHEN pid IS NULL THEN '` + preparedWriter + `' ELSE virtualtransaction END, ' '), '')
	FROM pg_locks
	WHERE locktype = 'relation' AND mode = 'RowExclusiveLock' AND relation = '{outbox_seq}'::regclass
		AND pid IS DISTINCT FROM pg_backend_pid() AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
	) ELSE '' END`

// A role may insert with no right to read the sequence. Then it never seems to go back.
const postgresDrawn = `CASE WHEN has_sequence_privilege('{outbox_seq}', 'SELECT, USAGE')
	THEN coalesce(pg_sequence_last_value('{outbox_seq}'), 0) ELSE 9223372036854775807 END`

// IS TRUE keeps the pairs in a hash table, where a join could be a nested loop.
const (
	postgresAmong   = `= ANY ($2::bigint[])`
	postgresStamped = `((seq, created_at) IN (SELECT s, {time c} FROM (SELECT unnest($2::bigint[]) AS s, unnest($3::bigint[]) AS c) r)) IS TRUE`
	postgresThese   = `seq ` + postgresAmong + ` AND ` + postgresStamped
)

var postgres = dialect{
	fail: func(owner string, f failures) []storage.Statement {
		return []storage.Statement{{
			SQL: `UPDATE {outbox_held} h
				SET state = f.state, blocks = f.blocks = 1, outage = f.outage = 1, attempts = f.attempts, error = f.error,
					failed_at = {now}, due_at = CASE WHEN f.state = 'retrying' THEN {after f.delay} END
				FROM unnest($2::bigint[], $3::text[], $4::bigint[], $5::bigint[], $6::bigint[], $7::text[], $8::bigint[], $9::bigint[])
					AS f (seq, state, blocks, outage, attempts, error, delay, created)
				WHERE h.seq = f.seq AND h.created_at = {time f.created} AND h.state = 'retrying' AND ` + owned,
			Args: []any{owner, f.seqs, f.states, f.blocks, f.outages, f.attempts, f.errors, f.delays, f.created},
		}}
	},
	stamps: func(r rowSet) any { return r.created },
	// Looking first would make the user's serializable transactions conflict.
	delay: func(columns []any, micros int64, displaced bool, written *int64) []storage.Statement {
		const (
			insert = `INSERT INTO {outbox_held} (seq, ` + stored + `, state, due_at) VALUES (nextval('{outbox_seq}')`
			rest   = `, {now}, $1, $2, $3, $4, $5, $6, $7, 'delayed', {after $8})`
		)
		sql := insert + rest + ` ON CONFLICT DO NOTHING`
		if displaced {
			sql = insert + ` + (SELECT coalesce(max(seq), 0) FROM {outbox_held})` + rest
		}
		return []storage.Statement{{SQL: sql, Args: append(columns, micros), Affected: written}}
	},
	// A locked row is being cancelled, by a transaction that may stay open.
	promote: func(owner string, seqs []int64, promoted *int64) []storage.Statement {
		return []storage.Statement{{
			SQL: `WITH due AS (
					DELETE FROM {outbox_held} WHERE seq = ANY (ARRAY(
						SELECT seq FROM {outbox_held} WHERE seq = ANY ($2::bigint[]) AND state = 'delayed' {skip}
					)) AND ` + owned + ` RETURNING *
				)
				INSERT INTO {outbox} (` + stored + `)
				SELECT due_at, shard, id, topic, key, correlation_id, envelope, payload FROM due ORDER BY due_at, seq`,
			Args: []any{owner, seqs}, Affected: promoted,
		}}
	},

	lockOwner: `SELECT 1 FROM {outbox_relays} WHERE owner = $1 FOR KEY SHARE`,
	probe:     probeSQL(postgresWriters, postgresDrawn, `(SELECT unnest($4::bigint[]))`),
	// Another text, so that its plan is cached apart from the busy one's.
	idleProbe:  probeSQL(postgresWriters, postgresDrawn, `(SELECT unnest($4::bigint[]))`) + ` /* idle */`,
	readOutbox: readOutboxSQL(`(SELECT unnest($5::bigint[]))`, `(SELECT unnest($6::text[]))`),
	readHeld:   readHeldSQL(`(SELECT unnest($4::bigint[]))`),
	displace:   displaceSQL(postgresAmong, postgresStamped),
	hold:       holdSQL(postgresThese),
	delete:     `DELETE FROM {outbox} WHERE ` + postgresThese + ` AND ` + owned,
	release:    `DELETE FROM {outbox_held} WHERE ` + postgresThese + ` AND ` + owned,
}
