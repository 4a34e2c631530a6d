package lagdb

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

type sqlite struct{}

func (sqlite) upsert(rows []*Row) driver.Op {
	sql := upsertSQL(`VALUES ($1, nullif($2, 0), nullif($3, 0), $4, $5, $6, $7, $8, $9)`)
	ops := make(driver.Ops, len(rows))
	for i, r := range rows {
		ops[i] = driver.SQL(sql, r.Created, r.Done, r.Failed, r.Took, r.ID, r.Group, r.Topic, r.CorrelationID, r.Failure)
	}
	return ops
}

// summarizeSQL goes by the first three digits, since SQLite may be built without logarithms.
func (sqlite) summarizeSQL() string {
	return summarizeSQL(`done_at - created_at`, `length(micros), substr(micros, 1, 3)`)
}
