package saga

import "github.com/onceward/onceward/internal/storage"

// With one writer at a time there is nothing to lock.
var sqlite = dialect{
	insert: func(rows [][]any, written func(storage.Row) error) (stmts []storage.Statement) {
		for _, row := range rows {
			stmts = append(stmts, storage.Statement{
				SQL:  insertSQL + ` ON CONFLICT (key, kind) WHERE latest DO NOTHING RETURNING id, cancelled`,
				Args: row, Row: written,
			})
		}
		return stmts
	},

	save: func(rows [][]any, written func(storage.Row) error) (stmts []storage.Statement) {
		for _, row := range rows {
			stmts = append(stmts, storage.Statement{
				SQL: `INSERT INTO {saga_history} (at, saga_id, event, step, error, took)
					SELECT {now}, id, $15, $16, $10, $17 FROM {sagas} WHERE id = $1 AND version = $2 AND $15 <> ''`,
				Args: row,
			}, storage.Statement{
				SQL: `UPDATE {sagas} SET version = version + 1, updated_at = {now}, status = $3, step = $4,
						attempts = $5, doubt = $6, no_return = $7, failed_step = $8, failure = $9, error = $10,
						state = CASE WHEN length($11) = 0 THEN state ELSE $11 END,
						owner = CASE WHEN $12 THEN owner ELSE '' END,
						due_at = CASE WHEN $13 >= 0 THEN {after $13} WHEN $12 THEN due_at END,
						expires_at = CASE WHEN $14 >= 0 THEN {after $14} END
					WHERE id = $1 AND version = $2 RETURNING id, cancelled`,
				Args: row[:14], Row: written,
			})
		}
		return stmts
	},

	probe: probeSQL(`json_each($1) AS k`),
	// A trigger deletes the history.
	prune: `DELETE FROM {sagas} WHERE id IN (` + expiredSQL + `)`,
}
