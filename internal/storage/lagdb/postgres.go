package lagdb

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

type postgres struct{}

func (postgres) upsert(rows []*Row) driver.Op {
	var created, done, failed, took []int64
	var ids, groups, topics, correlations, failures []string
	for _, r := range rows {
		created, done, failed, took = append(created, r.Created), append(done, r.Done), append(failed, r.Failed), append(took, r.Took)
		ids, groups, topics = append(ids, r.ID), append(groups, r.Group), append(topics, r.Topic)
		correlations, failures = append(correlations, r.CorrelationID), append(failures, r.Failure)
	}
	return driver.SQL(upsertSQL(`SELECT {time created}, {time nullif(done, 0)}, {time nullif(failed, 0)}, took, id, name, topic, correlation, error
		FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::text[], $6::text[], $7::text[], $8::text[], $9::text[])
		AS r (created, done, failed, took, id, name, topic, correlation, error)`),
		created, done, failed, took, ids, groups, topics, correlations, failures)
}

func (postgres) summarizeSQL() string {
	return summarizeSQL(`(date_part('epoch', done_at - created_at) * 1e6)::bigint`, `floor(100 * ln(CAST(1 + micros AS double precision)))`)
}
