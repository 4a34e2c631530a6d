package dedupdb

const sqliteStatesSQL = `SELECT id, state FROM {dedup_marks} WHERE id IN (SELECT value FROM json_each($1)) AND consumer_group = $2`
