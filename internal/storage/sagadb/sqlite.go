package sagadb

import (
	"fmt"
	"strings"

	"github.com/onceward/onceward/internal/storage/driver"
)

// sqlite has one writer at a time, so there is nothing to lock or to wait for.
type sqlite struct{}

func (sqlite) insert(rows [][]any, written func(driver.Row) error) driver.Op {
	var ops driver.Ops
	for _, row := range rows {
		ops = append(ops, driver.SQL(insertSQL+` ON CONFLICT (key, kind) WHERE latest DO NOTHING RETURNING id, cancelled, wakes`, row...).Each(written))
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
			WHERE id = $1 AND version = $2 RETURNING id, cancelled, wakes`
	)
	var ops driver.Ops
	for _, row := range rows {
		ops = append(ops, driver.SQL(note, row...), driver.SQL(save, row[:14]...).Each(written))
	}
	return ops
}

// sqliteRow returns a statement's arguments as a table c of one row. Its columns are
// given as "name type, ...".
func sqliteRow(columns string) string {
	var list []string
	for column := range strings.SplitSeq(columns, ",") {
		list = append(list, fmt.Sprintf("$%d AS %s", len(list)+1, strings.Fields(column)[0]))
	}
	return `(SELECT ` + strings.Join(list, ", ") + `) AS c`
}

var sqliteFlowRow, sqliteSendRow = sqliteRow(flowColumns), sqliteRow(sendColumns)

func (sqlite) saveFlows(rows [][]any, written func(driver.Row) error) driver.Op {
	const holds = `EXISTS (SELECT 1 FROM {sagas} WHERE id = c.id AND version = c.version)`
	note := `INSERT INTO {saga_history} (at, saga_id, event, step, error, took, message_id, correlation_id)
		SELECT {now}, id, event, event_step, error, took, signal_id, correlation_id FROM ` + sqliteFlowRow + ` WHERE event <> '' AND ` + holds
	use := `UPDATE {saga_signals} SET ` + spend + `'used' WHERE (saga_id, name, id) =
		(SELECT signal_saga, signal_name, signal_id FROM ` + sqliteFlowRow + ` WHERE ` + holds + `)`
	save := `UPDATE {sagas} AS s SET ` + flowSet + ` FROM ` + sqliteFlowRow + ` WHERE s.id = c.id AND s.version = c.version RETURNING id, cancelled, wakes`
	var ops driver.Ops
	for _, row := range rows {
		if row[usedName] != "" {
			ops = append(ops, driver.SQL(use, row...))
		}
		ops = append(ops, driver.SQL(note, row...), driver.SQL(save, row...).Each(written))
	}
	return ops
}

func (sqlite) send(rows [][]any, answer func(driver.Row) error) driver.Op {
	const accepted = `EXISTS (SELECT 1 FROM {saga_signals} WHERE saga_id = s.id AND name = c.name AND id = c.id AND message_id = c.message_id)`
	from := ` FROM ` + sqliteSendRow + `, {sagas} s WHERE ` + recipientSQL
	var ops driver.Ops
	for _, row := range rows {
		ops = append(ops,
			driver.SQL(`WITH addressed AS (SELECT c.*, s.id AS saga_id, s.status, `+earlierSQL+` AS n`+from+`) `+acceptSQL, row...),
			driver.SQL(`INSERT INTO {saga_wakes} (due_at, kind, saga_id) SELECT {now}, s.kind, s.id`+from+` AND `+accepted, row...),
			driver.SQL(`SELECT c.message_id, s.id, s.status, `+accepted+from, row...).Each(answer))
	}
	return ops
}

// deliver never puts news off, so all of it is due.
func (sqlite) deliver(kind string, n int) driver.Op {
	const (
		taken = `(SELECT seq, saga_id, undo FROM {saga_wakes} WHERE kind = $1 ORDER BY due_at, seq LIMIT $2)`
		kept  = ` WHERE state = 'kept' AND saga_id IN (SELECT saga_id FROM ` + taken + ` w
			WHERE NOT EXISTS (SELECT 1 FROM {sagas} WHERE id = w.saga_id AND flow <> '' AND status NOT IN ` + ended + `))`
	)
	return driver.Ops{
		driver.SQL(toHookSQL+` FROM {saga_signals}`+kept, kind, n),
		driver.SQL(`UPDATE {saga_signals} SET `+spend+`'unused'`+kept, kind, n),
		driver.SQL(`UPDATE {sagas} AS s `+deliver+` FROM (SELECT saga_id, max(undo) AS undo FROM `+taken+` GROUP BY saga_id) w WHERE `+deliverable, kind, n),
		driver.SQL(`DELETE FROM {saga_wakes} WHERE seq IN (SELECT seq FROM `+taken+`)`, kind, n),
	}
}

func (sqlite) among() string { return `IN (SELECT value FROM json_each($1))` }

func (sqlite) list() string { return `json_each($1) AS k` }

func (sqlite) impatient() driver.Op { return nil }

func (sqlite) forUpdate(sql string) string { return sql }

// pruneSQL leaves the other tables to triggers.
func (sqlite) pruneSQL() string { return `DELETE FROM {sagas} WHERE id IN (` + expiredSQL + `)` }
