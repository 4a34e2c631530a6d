package sagadb

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

// sqlite has one writer at a time, so there is nothing to lock or to wait for.
type sqlite struct{}

func (sqlite) insert(rows [][]any, written func(driver.Row) error) driver.Op {
	var ops driver.Ops
	for _, row := range rows {
		ops = append(ops, driver.SQL(insertSQL+` ON CONFLICT (key, kind) WHERE latest DO NOTHING RETURNING id, cancelled`, row...).Each(written))
	}
	return ops
}

func (sqlite) save(rows [][]any, written func(driver.Row) error) driver.Op {
	const (
		note = `INSERT INTO {saga_history} (at, saga_id, event, step, error, took)
			SELECT {now}, id, $15, $16, $10, $17 FROM {sagas} WHERE id = $1 AND version = $2 AND $15 <> ''`
		save = `UPDATE {sagas} SET version = version + 1, updated_at = {now}, status = $3, step = $4,
				attempts = $5, doubt = $6, no_return = $7, failed_step = $8, failure = $9, error = $10,
				state = CASE WHEN length($11) = 0 THEN state ELSE $11 END,
				owner = CASE WHEN $12 THEN owner ELSE '' END,
				due_at = CASE WHEN $13 >= 0 THEN {after $13} WHEN $12 THEN due_at END,
				expires_at = CASE WHEN $14 >= 0 THEN {after $14} END
			WHERE id = $1 AND version = $2 RETURNING id, cancelled`
	)
	var ops driver.Ops
	for _, row := range rows {
		ops = append(ops, driver.SQL(note, row...), driver.SQL(save, row[:14]...).Each(written))
	}
	return ops
}

func (sqlite) impatient() driver.Op { return nil }

func (sqlite) forUpdate(sql string) string { return sql }

func (sqlite) nextDueSQL() string { return nextDueSQL(`json_each($1) AS k`) }

// pruneSQL leaves the history to a trigger.
func (sqlite) pruneSQL() string { return `DELETE FROM {sagas} WHERE id IN (` + expiredSQL + `)` }
