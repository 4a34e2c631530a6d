package outboxdb

import (
	"fmt"
	"slices"
	"sync"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage/driver"
)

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

// postgresPage carries whole rows along, since a large value is only a pointer until it is sent.
func postgresPage(columns, table, where, order, rows, bytes string) string {
	return `SELECT ` + columns + ` FROM (
		SELECT o.*, sum(` + size + `) OVER w - (` + size + `) AS bytes_before FROM ` + table + ` o WHERE ` + where + `
		WINDOW w AS (ORDER BY ` + order + ` ROWS UNBOUNDED PRECEDING) ORDER BY ` + order + ` LIMIT ` + rows + `
	) page WHERE bytes_before < CAST(` + bytes + ` AS bigint) ORDER BY ` + order
}

type postgres struct{}

var postgresQueries = queries{
	lockOwner: `SELECT 1 FROM {outbox_relays} WHERE owner = $1 FOR KEY SHARE`,
	probe:     probeSQL(postgresWriters, postgresDrawn, `(SELECT unnest($4::bigint[]))`),
	// Another text, so that its plan is cached apart from the busy one's.
	idleProbe: probeSQL(postgresWriters, postgresDrawn, `(SELECT unnest($4::bigint[]))`) + ` /* idle */`,
	read:      readSQL(postgresPage, `(SELECT unnest($5::bigint[]))`, `(SELECT unnest($6::text[]))`),
	readHeld:  readHeldSQL(postgresPage, `(SELECT unnest($4::bigint[]))`, `(SELECT unnest($6::text[]))`),
	prolong:   prolongSQL(postgresAmong),
	fetch:     fetchSQL(postgresAmong),
	parked:    listParkedSQL(postgresPage),
	displace:  displaceSQL(postgresAmong, postgresStamped),
	hold:      holdSQL(postgresThese),
	delete:    `DELETE FROM {outbox} WHERE ` + postgresThese + ` AND ` + owned,
	release:   `DELETE FROM {outbox_held} WHERE ` + postgresThese + ` AND ` + owned,
	trace:     traceSQL(`= ANY ($1::text[])`),
}

func (postgres) queries() *queries { return &postgresQueries }

func (postgres) insert(msgs []onceward.Message) driver.Op {
	const (
		// Rows are numbered in the order in which unnest yields them.
		insertMany = insertInto + `SELECT {now}, * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bytea[], $7::bytea[])`

		// statementBytes keeps a statement far below PostgreSQL's limit of 1 GB.
		statementBytes = 16 << 20
	)
	if len(msgs) == 1 {
		return driver.SQL(insertSQL, columns(msgs[0])...)
	}
	var ops driver.Ops
	for len(msgs) > 0 {
		var (
			shards                         []int64
			id, topics, keys, correlations []string
			envelopes, payloads            [][]byte
		)
		for size := 0; len(msgs) > 0 && size < statementBytes; msgs = msgs[1:] {
			m := msgs[0]
			packed := envelope.Pack(m.Headers, m.Origin)
			shards, id, topics = append(shards, shard(m)), append(id, m.ID), append(topics, m.Topic)
			keys, correlations = append(keys, m.Key), append(correlations, m.Origin.CorrelationID)
			envelopes, payloads = append(envelopes, packed), append(payloads, driver.NotNull(m.Payload))
			size += len(packed) + len(m.Payload) + 128
		}
		ops = append(ops, driver.SQL(insertMany, shards, id, topics, keys, correlations, envelopes, payloads))
	}
	return ops
}

// joined holds each constant that insertAfter has been given, with the insert of one message.
var joined sync.Map // string to string

// insertAfter saves a statement when there is a single message.
func (p postgres) insertAfter(s driver.Statement, msgs []onceward.Message) driver.Op {
	if len(msgs) > 1 {
		return driver.Ops{s, p.insert(msgs)}
	}
	own := columns(msgs[0])
	sql, known := joined.Load(s.SQL)
	if !known {
		var values string
		for i := range own {
			values += fmt.Sprintf(", $%d", len(s.Args)+i+1)
		}
		sql = `WITH sent AS (` + insertInto + `VALUES ({now}` + values + `)) ` + s.SQL
		joined.Store(s.SQL, sql)
	}
	s.SQL, s.Args = sql.(string), slices.Concat(s.Args, own)
	return s
}

// delay does not look first, which would make the user's serializable transactions conflict.
func (postgres) delay(m onceward.Message, micros int64, displaced bool, written *int64) driver.Op {
	const (
		insert = `INSERT INTO {outbox_held} (seq, ` + stored + `, state, due_at) VALUES (nextval('{outbox_seq}')`
		rest   = `, {now}, $1, $2, $3, $4, $5, $6, $7, 'delayed', {after $8})`
	)
	sql := insert + rest + ` ON CONFLICT DO NOTHING`
	if displaced {
		sql = insert + ` + (SELECT coalesce(max(seq), 0) FROM {outbox_held})` + rest
	}
	return driver.SQL(sql, append(columns(m), micros)...).Count(written)
}

// promote skips a locked row: it is being cancelled, by a transaction that may stay open.
func (postgres) promote(owner string, seqs []int64, promoted *int64) driver.Op {
	return driver.SQL(`WITH due AS (
			DELETE FROM {outbox_held} WHERE seq = ANY (ARRAY(
				SELECT seq FROM {outbox_held} WHERE seq = ANY ($2::bigint[]) AND state = 'delayed' {skip}
			)) AND `+owned+` RETURNING *
		)
		`+insertInto+`SELECT due_at, shard, id, topic, key, correlation_id, envelope, payload FROM due ORDER BY due_at, seq`,
		owner, seqs).Count(promoted)
}

func (postgres) fail(owner string, f failures) driver.Op {
	return driver.SQL(`UPDATE {outbox_held} h
		SET state = f.state, blocks = f.blocks = 1, outage = f.outage = 1, attempts = f.attempts, error = f.error,
			failed_at = {now}, due_at = CASE WHEN f.state = 'retrying' THEN {after f.delay} END
		FROM unnest($2::bigint[], $3::text[], $4::bigint[], $5::bigint[], $6::bigint[], $7::text[], $8::bigint[], $9::bigint[])
			AS f (seq, state, blocks, outage, attempts, error, delay, created)
		WHERE h.seq = f.seq AND h.created_at = {time f.created} AND h.state = 'retrying' AND `+owned,
		owner, f.seqs, f.states, f.blocks, f.outages, f.attempts, f.errors, f.delays, f.created)
}

func (postgres) stamps(r rowSet) any { return r.created }

func (postgres) testLog() []string {
	const body = `() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN `
	return []string{
		`CREATE FUNCTION {test_enqueued}` + body + logSQL("NULL") + ` RETURN NULL; END $$`,
		`CREATE FUNCTION {test_delayed}` + body + logSQL("NEW.due_at") + ` RETURN NULL; END $$`,
		onEnqueue + `EXECUTE FUNCTION {test_enqueued}()`,
		onDelay + `EXECUTE FUNCTION {test_delayed}()`,
	}
}
