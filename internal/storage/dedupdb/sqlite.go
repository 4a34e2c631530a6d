package dedupdb

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

type sqlite struct{}

const sqliteMarkNewSQL = insertMark + `, due_at` + markValues + `$6, $7, {after $8})` + onConflict + `NOTHING RETURNING id`

func (sqlite) markNew(batch []Mark, rest []any, won func(driver.Row) error) driver.Op {
	ops := make(driver.Ops, len(batch))
	for i, m := range batch {
		ops[i] = driver.SQL(sqliteMarkNewSQL, m.args(rest[0], rest[1:]...)...).Each(won)
	}
	return ops
}

func (sqlite) statesSQL() string {
	return `SELECT id, state FROM {dedup_marks} WHERE id IN (SELECT value FROM json_each($1)) AND consumer_group = $2`
}
