package outboxdb

import (
	"context"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
)

// This file serves package oncewardtest.

const logged = `seq, ` + stored

// The triggers that fill the log, short of their actions.
const (
	onEnqueue = `CREATE TRIGGER onceward_test_enqueued AFTER INSERT ON {outbox} FOR EACH ROW `
	onDelay   = `CREATE TRIGGER onceward_test_delayed AFTER INSERT ON {outbox_held} FOR EACH ROW WHEN (NEW.state = 'delayed') `
)

func logSQL(due string) string {
	return `INSERT INTO {test_log} VALUES (NEW.` + strings.ReplaceAll(logged, ", ", ", NEW.") + `, ` + due + `);`
}

// InstallLog has triggers copy each message to a table that no relay empties.
// Unlike an observer, they share the fate of the message's transaction.
func (t Table) InstallLog(ctx context.Context) error {
	ops := driver.Ops{
		driver.SQL(`CREATE TABLE {test_log} AS SELECT ` + logged + `, due_at FROM {outbox_held}`),
		driver.SQL(`CREATE INDEX onceward_test_log_id ON {test_log} (id)`),
	}
	for _, sql := range t.sql.testLog() {
		ops = append(ops, driver.SQL(sql))
	}
	return t.core.Run(ctx, ops)
}

// A delayed message is logged again when it falls due, dated with its due time.
// One that has neither fallen due nor is still held was cancelled.
const readLogSQL = `SELECT ` + logged + `, due_at FROM {test_log} l WHERE CASE WHEN due_at IS NULL
	THEN NOT EXISTS (SELECT 1 FROM {test_log} d WHERE d.id = l.id AND d.seq < l.seq AND d.due_at = l.created_at)
	ELSE EXISTS (SELECT 1 FROM {test_log} d WHERE d.id = l.id AND d.seq > l.seq AND d.created_at = l.due_at)
		OR EXISTS (SELECT 1 FROM {outbox_held} h WHERE h.seq = l.seq)
	END ORDER BY seq`

// ReadLog calls each for every message that was committed and not cancelled, in
// order, with the delay that it was given.
func (t Table) ReadLog(ctx context.Context, each func(m onceward.Message, delay time.Duration)) error {
	var r Row
	var due time.Time
	return t.readWhole(ctx, readLogSQL, &r, r.scanner(driver.Time(&due)), func() {
		var delay time.Duration
		if !due.IsZero() {
			delay = due.Sub(r.Message.CreatedAt)
		}
		each(r.Message, delay)
	})
}

// One statement, so that a row on its way between the tables is seen in one of them.
const undeliveredSQL = `SELECT ` + logged + `, '', '' FROM {outbox}
	UNION ALL SELECT ` + logged + `, state, error FROM {outbox_held} WHERE state <> 'delayed' OR due_at <= {now}
	ORDER BY seq`

// ReadUndelivered calls each for every message that is parked or is to be
// delivered now, in order, with its last error.
func (t Table) ReadUndelivered(ctx context.Context, each func(r Row, lastError string)) error {
	var r Row
	var lastError string
	return t.readWhole(ctx, undeliveredSQL, &r, r.scanner((*string)(&r.State), &lastError), func() { each(r, lastError) })
}

// readWhole calls each after every scan into r, and fails on a damaged row.
func (t Table) readWhole(ctx context.Context, sql string, r *Row, scan func(driver.Row) error, each func()) error {
	return t.core.Query(ctx, driver.SQL(sql).Each(func(row driver.Row) error {
		if err := scan(row); err != nil {
			return err
		}
		each()
		return r.Damage
	}))
}
