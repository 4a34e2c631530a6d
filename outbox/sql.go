package outbox

import "github.com/onceward/onceward/internal/storage"

// heldSubject is woken when a held row becomes due sooner than a relay expects.
const heldSubject = "outbox-held"

// The states of a held row.
const (
	stateDelayed   = "delayed"
	stateRetrying  = "retrying"
	stateParked    = "parked"
	stateDiscarded = "discarded"
)

// dialect is the SQL that differs between databases.
type dialect struct {
	fail   func(owner string, f failures) []storage.Statement
	stamps func(r rowSet) any // $3 of a statement on those rows

	// delay writes nothing if the seq that it draws is taken, unless displaced is set.
	delay   func(columns []any, micros int64, displaced bool, written *int64) []storage.Statement
	promote func(owner string, seqs []int64, promoted *int64) []storage.Statement

	lockOwner  string // keeps $1 from being evicted until the transaction ends
	probe      string
	idleProbe  string
	readOutbox string
	readHeld   string
	displace   string
	hold       string
	delete     string
	release    string
}

var dialects = map[storage.Dialect]*dialect{storage.Postgres: &postgres, storage.SQLite: &sqlite}

const (
	stored = `created_at, shard, id, topic, key, correlation_id, envelope, payload`

	// owned is the check of a relay's every write. $1 is its token.
	owned = `EXISTS (SELECT 1 FROM {outbox_relays} WHERE owner = $1)`

	// mine selects the rows of the shards in the mask $1.
	mine = `((CAST($1 AS bigint) >> shard) & 1) = 1`

	// unblocked leaves out the rows of a key that a held message blocks, whatever
	// their seqs: the sequence may have been set back since that one drew its own.
	// The first tests spare most rows the lookup.
	unblocked = `(o.key = '' OR NOT EXISTS (SELECT 1 FROM {outbox_held} WHERE blocks)
		OR NOT EXISTS (SELECT 1 FROM {outbox_held} h WHERE h.blocks AND h.key = o.key))`

	// bytesBefore lets a query stop at a budget of bytes. It needs a window w.
	bytesBefore = `sum(length(envelope) + length(payload)) OVER w - length(envelope) - length(payload) AS bytes_before`

	cancelSQL = `DELETE FROM {outbox_held} WHERE id = $1 AND state = 'delayed' AND due_at > {now}`

	// unblockSQL lets at most $3 keys, in the shards of the mask $2, go on without
	// their parked messages.
	unblockSQL = `UPDATE {outbox_held} SET blocks = false WHERE seq IN (
			SELECT seq FROM {outbox_held} WHERE state = 'parked' AND blocks AND ((CAST($2 AS bigint) >> shard) & 1) = 1 LIMIT $3
		) AND state = 'parked' AND ` + owned
)

// readOutboxSQL reads at most $3 rows and about $4 bytes above the seq $2.
func readOutboxSQL(seqs, keys string) string {
	return `SELECT seq, ` + stored + ` FROM (
		SELECT o.*, ` + bytesBefore + ` FROM {outbox} o
		WHERE seq > $2 AND ` + mine + ` AND seq NOT IN ` + seqs + ` AND key NOT IN ` + keys + ` AND ` + unblocked + `
		WINDOW w AS (ORDER BY seq ROWS UNBOUNDED PRECEDING) ORDER BY seq LIMIT $3
	) page WHERE bytes_before < CAST($4 AS bigint) ORDER BY seq`
}

// readHeldSQL reads at most $2 due rows and about $3 bytes, of those whose outage is $5.
func readHeldSQL(seqs string) string {
	return `SELECT seq, ` + stored + `, state, attempts FROM (
		SELECT h.*, ` + bytesBefore + ` FROM {outbox_held} h
		WHERE outage = $5 AND due_at <= {now} AND ` + mine + ` AND seq NOT IN ` + seqs + `
		WINDOW w AS (ORDER BY due_at, seq ROWS UNBOUNDED PRECEDING) ORDER BY due_at, seq LIMIT $2
	) page WHERE bytes_before < CAST($3 AS bigint) ORDER BY due_at, seq`
}

// probeSQL returns the highest seq above $2 or else $2, the transactions that
// are enqueueing, the last seq drawn before those were listed, when the next
// held row of each kind is due, and the time.
func probeSQL(writers, drawn, seqs string) string {
	due := func(outage string) string {
		return `(SELECT due_at FROM {outbox_held} WHERE outage = ` + outage + ` AND due_at IS NOT NULL
			AND ` + mine + ` AND seq NOT IN ` + seqs + ` ORDER BY due_at LIMIT 1)`
	}
	return `SELECT top, ` + writers + `, drawn, ` + due("false") + `, ` + due("true") + `, {now}
	FROM (SELECT coalesce(max(seq), $2) AS top, ` + drawn + ` AS drawn FROM {outbox} WHERE seq > $2) t`
}

// displaceSQL moves aside the held rows whose seqs are wanted by these rows of the
// outbox, to seqs above all others. There are none unless the sequence was set back.
func displaceSQL(among, these string) string {
	return `UPDATE {outbox_held} SET seq = seq + (SELECT max(seq) FROM {outbox_held}) + (SELECT max(seq) FROM {outbox})
		WHERE seq ` + among + ` AND EXISTS (SELECT 1 FROM {outbox} WHERE seq = {outbox_held}.seq AND ` + these + `) AND ` + owned
}

// holdSQL copies rows that failed, ahead of their deletion from the outbox.
func holdSQL(these string) string {
	return `INSERT INTO {outbox_held} (seq, ` + stored + `, state)
		SELECT seq, ` + stored + `, 'retrying' FROM {outbox} WHERE ` + these + ` AND ` + owned
}

// rowSet names rows that a relay has read. A seq alone would not do: after a
// failover or a restore, a message that it never saw can have the same one.
type rowSet struct {
	seqs    []int64
	created []int64 // in microseconds
}

func (r *rowSet) add(e *entry) {
	r.seqs, r.created = append(r.seqs, e.seq), append(r.created, e.message.CreatedAt.UnixMicro())
}

// failures is the tries that failed, column by column. blocks and outages hold
// 0 or 1, and a parked row's delay is ignored.
type failures struct {
	rowSet
	blocks, outages, attempts, delays []int64
	states, errors                    []string
}

// The roster of relays.
const (
	joinSQL   = `INSERT INTO {outbox_relays} (owner, shards, expires_at) VALUES ($1, 0, {after $2})`
	renewSQL  = `UPDATE {outbox_relays} SET expires_at = {after $2} WHERE owner = $1`
	rosterSQL = `SELECT owner FROM {outbox_relays} WHERE expires_at > {now} ORDER BY owner`
	evictSQL  = `DELETE FROM {outbox_relays} WHERE expires_at <= {now} AND owner <> $1`
	leaveSQL  = `DELETE FROM {outbox_relays} WHERE owner = $1`

	// The masks have no bit in common, so their sum is their union.
	takeSQL = `UPDATE {outbox_relays}
		SET turn = $3, shards = CAST($2 AS bigint) & ~(SELECT CAST(coalesce(sum(shards), 0) AS bigint) FROM {outbox_relays} WHERE owner <> $1)
		WHERE owner = $1 AND turn < $3 RETURNING shards`
)

// Dead letters.
const (
	parkedColumns = `seq, ` + stored + `, attempts, error, failed_at`

	listParkedSQL = `SELECT ` + parkedColumns + ` FROM (
		SELECT h.*, ` + bytesBefore + ` FROM {outbox_held} h WHERE state = 'parked' AND seq > $1
		WINDOW w AS (ORDER BY seq ROWS UNBOUNDED PRECEDING) ORDER BY seq LIMIT $2
	) page WHERE bytes_before < CAST($3 AS bigint) ORDER BY seq`

	// The || keeps these lookups on the index of ids, however few rows the
	// planner believes to be parked.
	parkedByID   = `id = $1 AND state || '' = 'parked'`
	getParkedSQL = `SELECT ` + parkedColumns + ` FROM {outbox_held} WHERE ` + parkedByID + ` ORDER BY seq + 0 LIMIT 1`
	replaySQL    = `UPDATE {outbox_held} SET state = 'retrying', attempts = 0, due_at = {now} WHERE ` + parkedByID

	// Only the relay that reads a key may unblock it, because that relay must
	// then go back for the rows it passed over. So it deletes the row.
	discardSQL = `UPDATE {outbox_held} SET state = 'discarded', envelope = $2, payload = $2, due_at = {now} WHERE ` + parkedByID
)
