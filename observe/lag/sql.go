package lag

import "github.com/onceward/onceward/internal/storage"

// dialect is the SQL that differs between databases.
type dialect struct {
	upsert    func(rows []*row) []storage.Statement
	summarize string
}

var dialects = map[storage.Dialect]*dialect{
	storage.Postgres: {
		upsert: func(rows []*row) []storage.Statement {
			var created, done, failed, took []int64
			var ids, groups, topics, correlations, failures []string
			for _, r := range rows {
				created, done, failed, took = append(created, r.created), append(done, r.done), append(failed, r.failed), append(took, r.took)
				ids, groups, topics = append(ids, r.id), append(groups, r.group), append(topics, r.topic)
				correlations, failures = append(correlations, r.correlationID), append(failures, r.failure)
			}
			return []storage.Statement{{
				SQL: upsertSQL(`SELECT {time created}, {time nullif(done, 0)}, {time nullif(failed, 0)}, took, id, name, topic, correlation, error
					FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::text[], $6::text[], $7::text[], $8::text[], $9::text[])
					AS r (created, done, failed, took, id, name, topic, correlation, error)`),
				Args: []any{created, done, failed, took, ids, groups, topics, correlations, failures},
			}}
		},
		summarize: summarizeSQL(`(date_part('epoch', done_at - created_at) * 1e6)::bigint`, `floor(100 * ln(CAST(1 + micros AS double precision)))`),
	},
	storage.SQLite: {
		upsert: func(rows []*row) []storage.Statement {
			sql := upsertSQL(`VALUES ($1, nullif($2, 0), nullif($3, 0), $4, $5, $6, $7, $8, $9)`)
			stmts := make([]storage.Statement, len(rows))
			for i, r := range rows {
				stmts[i] = storage.Statement{SQL: sql, Args: []any{r.created, r.done, r.failed, r.took, r.id, r.group, r.topic, r.correlationID, r.failure}}
			}
			return stmts
		},
		// By the first three digits, since SQLite may be built without logarithms.
		summarize: summarizeSQL(`done_at - created_at`, `length(micros), substr(micros, 1, 3)`),
	},
}

// upsertSQL merges rows as row.merge does, and writes none that it would not change.
func upsertSQL(rows string) string {
	const (
		older      = `excluded.created_at < l.created_at`
		doneSooner = `(excluded.done_at < l.done_at OR l.done_at IS NULL AND excluded.done_at IS NOT NULL)`
		failedLast = `(excluded.failed_at > l.failed_at OR l.failed_at IS NULL AND excluded.failed_at IS NOT NULL)`
	)
	set := func(column, when string) string {
		return column + ` = CASE WHEN ` + when + ` THEN excluded.` + column + ` ELSE l.` + column + ` END`
	}
	return `INSERT INTO {lag} AS l (created_at, done_at, failed_at, took, id, consumer_group, topic, correlation_id, error) ` + rows + `
		ON CONFLICT (id, consumer_group) DO UPDATE SET ` + set("created_at", older) + `, ` +
		set("done_at", doneSooner) + `, ` + set("took", doneSooner) + `, ` + set("failed_at", failedLast) + `, ` + set("error", failedLast) + `
		WHERE ` + older + ` OR ` + doneSooner + ` OR ` + failedLast
}

// summarizeSQL sorts the lags of the last $1 microseconds into buckets that are at
// most 1% wide, in one pass and with no sort of the rows. A row that is not done has
// no bucket.
func summarizeSQL(micros, bucket string) string {
	return `SELECT topic, consumer_group, count(*), count(failed_at), coalesce(max(micros), -1)
		FROM (SELECT topic, consumer_group, failed_at, ` + micros + ` AS micros FROM {lag} WHERE created_at > {after $1}) l
		GROUP BY topic, consumer_group, ` + bucket
}

const (
	// untriedSQL counts the messages that no relay has reported on yet. An
	// enqueue is not reported, since its transaction may roll back.
	untriedSQL = `SELECT topic, count(*) FROM (SELECT topic, created_at FROM {outbox} ORDER BY seq DESC LIMIT 100000) o
		WHERE created_at > {after $1} GROUP BY topic`

	timingsSQL = `SELECT consumer_group, topic, created_at, done_at, failed_at, took, error FROM {lag} WHERE id = $1 ORDER BY consumer_group`

	pruneSQL = `DELETE FROM {lag} WHERE (id, consumer_group) IN (
		SELECT id, consumer_group FROM {lag} WHERE created_at < {after $2} ORDER BY created_at LIMIT $1 {skip})`
)
