package outboxdb

import (
	"encoding/json"
	"strconv"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
)

// With one writer at a time, rows commit in the order of their seqs, and no
// transaction is ever to be waited for.
var sqliteProbe = probeSQL(`''`, `coalesce((SELECT seq FROM sqlite_sequence WHERE name = '{outbox}'), 0)`, `(SELECT value FROM json_each($4))`)

const (
	sqliteAmong   = `IN (SELECT value FROM json_each($2))`
	sqliteStamped = `seq || ' ' || created_at IN (SELECT value FROM json_each($3))`
	sqliteThese   = `seq ` + sqliteAmong + ` AND ` + sqliteStamped
)

// sqlitePage chooses the rows by their sizes, and then reads those alone. A window
// would copy every payload that it passes.
func sqlitePage(columns, table, where, order, rows, bytes string) string {
	return `SELECT ` + columns + ` FROM ` + table + ` WHERE seq IN (SELECT seq FROM (
		SELECT seq, sum(size) OVER (ORDER BY ` + order + ` ROWS UNBOUNDED PRECEDING) - size AS bytes_before FROM (
			SELECT ` + order + `, ` + size + ` AS size FROM ` + table + ` o WHERE ` + where + ` ORDER BY ` + order + ` LIMIT ` + rows + `
		)
	) WHERE bytes_before < ` + bytes + `) ORDER BY ` + order
}

type sqlite struct{}

var sqliteQueries = queries{
	lockOwner: `SELECT 1 FROM {outbox_relays} WHERE owner = $1`,
	probe:     sqliteProbe,
	idleProbe: sqliteProbe,
	read:      readSQL(sqlitePage, `(SELECT value FROM json_each($5))`, `(SELECT value FROM json_each($6))`),
	readHeld:  readHeldSQL(sqlitePage, `(SELECT value FROM json_each($4))`, `(SELECT value FROM json_each($6))`),
	prolong:   prolongSQL(sqliteAmong),
	fetch:     fetchSQL(sqliteAmong),
	parked:    listParkedSQL(sqlitePage),
	displace:  displaceSQL(sqliteAmong, sqliteStamped),
	hold:      holdSQL(sqliteThese),
	delete:    `DELETE FROM {outbox} WHERE ` + sqliteThese + ` AND ` + owned,
	release:   `DELETE FROM {outbox_held} WHERE ` + sqliteThese + ` AND ` + owned,
	trace:     traceSQL(`IN (SELECT value FROM json_each($1))`),
}

func (sqlite) queries() *queries { return &sqliteQueries }

func (sqlite) insert(msgs []onceward.Message) driver.Op {
	ops := make(driver.Ops, len(msgs))
	for i, m := range msgs {
		ops[i] = driver.SQL(insertSQL, columns(m)...)
	}
	return ops
}

func (d sqlite) insertAfter(s driver.Statement, msgs []onceward.Message) driver.Op {
	return driver.Ops{s, d.insert(msgs)}
}

// delay passes the row through the outbox, to be given a seq.
func (sqlite) delay(m onceward.Message, micros int64, _ bool, written *int64) driver.Op {
	const newest = `seq = (SELECT max(seq) FROM {outbox})`
	return driver.Ops{
		driver.SQL(insertSQL, columns(m)...),
		driver.SQL(`INSERT INTO {outbox_held} (seq, `+stored+`, state, due_at)
			SELECT seq + CASE WHEN seq IN (SELECT seq FROM {outbox_held}) THEN (SELECT max(seq) FROM {outbox_held}) ELSE 0 END,
				`+stored+`, 'delayed', created_at + $1 FROM {outbox} WHERE `+newest, micros).Count(written),
		driver.SQL(`DELETE FROM {outbox} WHERE ` + newest),
	}
}

func (sqlite) promote(owner string, seqs []int64, promoted *int64) driver.Op {
	const due = `FROM {outbox_held} WHERE seq ` + sqliteAmong + ` AND state = 'delayed' AND ` + owned
	return driver.Ops{
		driver.SQL(insertInto+`SELECT due_at, shard, id, topic, key, correlation_id, envelope, payload `+due+` ORDER BY due_at, seq`,
			owner, seqs).Count(promoted),
		driver.SQL(`DELETE `+due, owner, seqs),
	}
}

func (sqlite) fail(owner string, f failures) driver.Op {
	rows := make([][]any, len(f.seqs))
	for i, seq := range f.seqs {
		rows[i] = []any{seq, f.states[i], f.blocks[i], f.outages[i], f.attempts[i], f.errors[i], f.delays[i], f.created[i]}
	}
	list, _ := json.Marshal(rows) // cannot fail for numbers and strings
	return driver.SQL(`UPDATE {outbox_held} AS h
		SET state = f.value ->> 1, blocks = f.value ->> 2, outage = f.value ->> 3, attempts = f.value ->> 4, error = f.value ->> 5,
			failed_at = {now}, due_at = CASE WHEN f.value ->> 1 = 'retrying' THEN {after f.value ->> 6} END
		FROM json_each($2) AS f
		WHERE h.seq = f.value ->> 0 AND h.created_at = f.value ->> 7 AND h.state || '' = 'retrying' AND `+owned, owner, string(list))
}

func (sqlite) stamps(r rowSet) any {
	stamps := make([]string, len(r.seqs))
	for i, seq := range r.seqs {
		stamps[i] = strconv.FormatInt(seq, 10) + " " + strconv.FormatInt(r.created[i], 10)
	}
	return stamps
}

// testLog has logged a delayed message already, as it passed through the outbox.
func (sqlite) testLog() []string {
	return []string{
		onEnqueue + `BEGIN ` + logSQL("NULL") + ` END`,
		onDelay + `BEGIN UPDATE {test_log} SET due_at = NEW.due_at WHERE id = NEW.id AND seq = NEW.seq; END`,
	}
}
