package dedupdb

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

type postgres struct{}

// Rows are inserted in the order in which unnest yields them.
const postgresMarkNewSQL = insertMark + `, due_at)
	SELECT id, $2::text, topic, correlation_id, (SELECT {after $5}), {now}, $6::text, $7::integer, (SELECT {after $8})
	FROM (SELECT unnest($1::text[]) AS id, unnest($3::text[]) AS topic, unnest($4::text[]) AS correlation_id) batch` + onConflict + `NOTHING RETURNING id`

func (postgres) markNew(batch []Mark, rest []any, won func(driver.Row) error) driver.Op {
	ids, topics, correlations := make([]string, len(batch)), make([]string, len(batch)), make([]string, len(batch))
	for i, m := range batch {
		ids[i], topics[i], correlations[i] = m.ID, m.Topic, m.CorrelationID
	}
	return driver.SQL(postgresMarkNewSQL, append([]any{ids, batch[0].Group, topics, correlations}, rest...)...).Each(won)
}

func (postgres) statesSQL() string {
	return `SELECT id, state FROM {dedup_marks} WHERE id = ANY($1::text[]) AND consumer_group = $2`
}
