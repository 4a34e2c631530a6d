package outbox

import (
	"strconv"

	"github.com/onceward/onceward/internal/storage"
)

// With one writer at a time, rows commit in the order of their seqs, and no
// transaction is ever to be waited for.
var sqliteProbe = probeSQL(`''`, `coalesce((SELECT seq FROM sqlite_sequence WHERE name = '{outbox}'), 0)`, `(SELECT value FROM json_each($4))`)

const (
	sqliteAmong   = `IN (SELECT value FROM json_each($2))`
	sqliteStamped = `seq || ' ' || created_at IN (SELECT value FROM json_each($3))`
	sqliteThese   = `seq ` + sqliteAmong + ` AND ` + sqliteStamped
)

var sqlite = dialect{
	fail: func(owner string, f failures) []storage.Statement {
		stmts := make([]storage.Statement, len(f.seqs))
		for i, seq := range f.seqs {
			stmts[i] = storage.Statement{
				SQL: `UPDATE {outbox_held} SET state = $3, blocks = $4, outage = $5, attempts = $6, error = $7,
						failed_at = {now}, due_at = CASE WHEN $3 = 'retrying' THEN {after $8} END
					WHERE seq = $2 AND created_at = $9 AND state = 'retrying' AND ` + owned,
				Args: []any{owner, seq, f.states[i], f.blocks[i], f.outages[i], f.attempts[i], f.errors[i], f.delays[i], f.created[i]},
			}
		}
		return stmts
	},
	stamps: func(r rowSet) any {
		stamps := make([]string, len(r.seqs))
		for i, seq := range r.seqs {
			stamps[i] = strconv.FormatInt(seq, 10) + " " + strconv.FormatInt(r.created[i], 10)
		}
		return stamps
	},
	// The row passes through the outbox to be given a seq.
	delay: func(columns []any, micros int64, _ bool, written *int64) []storage.Statement {
		const newest = `seq = (SELECT max(seq) FROM {outbox})`
		return []storage.Statement{
			{SQL: `INSERT INTO {outbox} (` + stored + `) VALUES ({now}, $1, $2, $3, $4, $5, $6, $7)`, Args: columns},
			{
				SQL: `INSERT INTO {outbox_held} (seq, ` + stored + `, state, due_at)
					SELECT seq + CASE WHEN seq IN (SELECT seq FROM {outbox_held}) THEN (SELECT max(seq) FROM {outbox_held}) ELSE 0 END,
						` + stored + `, 'delayed', created_at + $1 FROM {outbox} WHERE ` + newest,
				Args: []any{micros}, Affected: written,
			},
			{SQL: `DELETE FROM {outbox} WHERE ` + newest},
		}
	},
	promote: func(owner string, seqs []int64, promoted *int64) []storage.Statement {
		const due = `FROM {outbox_held} WHERE seq IN (SELECT value FROM json_each($2)) AND state = 'delayed' AND ` + owned
		return []storage.Statement{
			{
				SQL: `INSERT INTO {outbox} (` + stored + `)
					SELECT due_at, shard, id, topic, key, correlation_id, envelope, payload ` + due + ` ORDER BY due_at, seq`,
				Args: []any{owner, seqs}, Affected: promoted,
			},
			{SQL: `DELETE ` + due, Args: []any{owner, seqs}},
		}
	},

	lockOwner:  `SELECT 1 FROM {outbox_relays} WHERE owner = $1`,
	probe:      sqliteProbe,
	idleProbe:  sqliteProbe,
	readOutbox: readOutboxSQL(`(SELECT value FROM json_each($5))`, `(SELECT value FROM json_each($6))`),
	readHeld:   readHeldSQL(`(SELECT value FROM json_each($4))`),
	displace:   displaceSQL(sqliteAmong, sqliteStamped),
	hold:       holdSQL(sqliteThese),
	delete:     `DELETE FROM {outbox} WHERE ` + sqliteThese + ` AND ` + owned,
	release:    `DELETE FROM {outbox_held} WHERE ` + sqliteThese + ` AND ` + owned,
}
