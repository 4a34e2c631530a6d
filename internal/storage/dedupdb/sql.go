package dedupdb

// A transaction that writes both tables takes the mark first, so that none
// deadlocks with another.
const (
	thisMessage = ` id = $1 AND consumer_group = $2 `
	insertMark  = `INSERT INTO {dedup_marks} AS m (id, consumer_group, topic, correlation_id, expires_at, marked_at, state, attempts`
	markValues  = `) VALUES ($1, $2, $3, $4, {after $5}, {now}, `
	onConflict  = ` ON CONFLICT (id, consumer_group) DO `
	overwrite   = onConflict + `UPDATE SET expires_at = excluded.expires_at, marked_at = excluded.marked_at,
		state = excluded.state, due_at = excluded.due_at, owner = excluded.owner, `
	open = ` m.state IN ('retrying', 'running') `

	// A second copy waits here until the first commits or rolls back.
	markSQL = insertMark + markValues + `'done', 1)` + overwrite + `attempts = m.attempts + 1
		WHERE` + open + `AND m.due_at <= {now} RETURNING attempts - 1`

	leaseRanOut = `'a try never ended: its process died, or lost its lease'`

	claimSQL = insertMark + `, owner, due_at` + markValues + `'running', 0, $6, {after $7})` + overwrite + `attempts = m.attempts,
		error = CASE WHEN m.state = 'running' AND m.owner <> excluded.owner THEN ` + leaseRanOut + ` ELSE m.error END
		WHERE` + open + `AND (m.due_at <= {now} OR m.owner = excluded.owner) RETURNING attempts, error = ` + leaseRanOut

	readSQL = `SELECT state, due_at, {now} FROM {dedup_marks} WHERE` + thisMessage

	renewSQL = `UPDATE {dedup_marks} SET due_at = {after $4}, expires_at = {after $5}
		WHERE` + thisMessage + `AND owner = $3 AND state = 'running'`

	// A try with no lease has lost its row lock by now. It counts only if no
	// other has been counted since it began, when $11 attempts were spent.
	settleSQL = insertMark + `, owner, due_at, error` + markValues + `$6, $7, $8, {after $9}, $10)` + overwrite + `
		attempts = excluded.attempts, error = coalesce(nullif(excluded.error, ''), m.error)
		WHERE m.owner = excluded.owner OR` + open + `AND m.attempts = $11 AND (m.state = 'retrying' OR m.due_at <= {now})`

	parkSQL = `INSERT INTO {dedup_parked} (id, consumer_group, retention, head, payload)
		SELECT id, consumer_group, $4, $5, $6 FROM {dedup_marks}
		WHERE` + thisMessage + `AND owner = $3 AND state = 'parked'` + onConflict + `UPDATE SET due_at = NULL, retention = excluded.retention`

	// A replay whose mark becomes final meanwhile is a duplicate, and is dropped.
	keepSQL = `INSERT INTO {dedup_parked} (id, consumer_group, retention, head, payload, due_at)
		SELECT CAST($1 AS text), CAST($2 AS text), $3, $4, $5, {after $6} WHERE NOT EXISTS (
			SELECT 1 FROM {dedup_marks} AS m WHERE id = CAST($1 AS text) AND consumer_group = CAST($2 AS text) AND NOT` + open + `)` + onConflict + `NOTHING`

	// A mark whose message is still kept is pending, whatever its expiry.
	pruneSQL = `DELETE FROM {dedup_marks} WHERE (id, consumer_group) IN (
		SELECT id, consumer_group FROM {dedup_marks} AS m WHERE expires_at <= {now}
		AND NOT EXISTS (SELECT 1 FROM {dedup_parked} AS p WHERE p.id = m.id AND p.consumer_group = m.consumer_group)
		ORDER BY expires_at LIMIT $1 {skip})`
)

const (
	withMark = ` {dedup_parked} AS p JOIN {dedup_marks} AS m ON m.id = p.id AND m.consumer_group = p.consumer_group `
	letters  = `SELECT p.seq, p.consumer_group, p.id, p.head, p.payload, m.attempts, m.error, m.marked_at FROM` + withMark + `WHERE p.due_at IS NULL `

	getSQL = letters + `AND p.id = $1 AND p.consumer_group = $2`

	// The sizes choose a page, so that no payload is read only to be left out.
	sizes         = `SELECT seq, length(head) + length(payload) FROM {dedup_parked} WHERE due_at IS NULL AND seq > $1 `
	sizesSQL      = sizes + `ORDER BY seq LIMIT $2`
	groupSizesSQL = sizes + `AND consumer_group = $3 ORDER BY seq LIMIT $2`
	listSQL       = letters + `AND p.seq > $1 AND p.seq <= $2 ORDER BY p.seq LIMIT $3`
	listGroupSQL  = letters + `AND p.seq > $1 AND p.seq <= $2 AND p.consumer_group = $4 ORDER BY p.seq LIMIT $3`

	markState = `(SELECT state FROM {dedup_marks} WHERE` + thisMessage + `)`

	reopenSQL = `UPDATE {dedup_marks} SET state = 'retrying', attempts = 0, owner = '', due_at = {now}, marked_at = {now}
		WHERE` + thisMessage + `AND state = 'parked'`
	replaySQL = `UPDATE {dedup_parked} SET due_at = {now} WHERE` + thisMessage + `AND due_at IS NULL AND ` + markState + ` = 'retrying'`

	discardSQL = `UPDATE {dedup_marks} AS m SET state = 'discarded', owner = '', marked_at = {now}, expires_at = {after p.retention}
		FROM {dedup_parked} AS p
		WHERE m.id = $1 AND m.consumer_group = $2 AND m.state = 'parked' AND p.id = m.id AND p.consumer_group = m.consumer_group`
	dropLetterSQL = `DELETE FROM {dedup_parked} WHERE` + thisMessage + `AND ` + markState + ` IN ('done', 'discarded')`

	nextReplaySQL = `SELECT id, head, payload, due_at, {now} FROM {dedup_parked}
		WHERE consumer_group = $1 AND due_at IS NOT NULL ORDER BY due_at, seq LIMIT 1`
	putOffSQL = `UPDATE {dedup_parked} SET due_at = {after $3} WHERE` + thisMessage + `AND due_at IS NOT NULL`
)
