package oncewardtest

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// Message is a message that was enqueued.
type Message struct {
	_ compat.Keyed

	onceward.Message

	// Delay is what EnqueueAfter was given, and zero for any other message.
	Delay time.Duration
}

// Enqueued returns every message that has been committed to db's outbox, in
// order, whether or not a relay has delivered it since. It leaves out delayed
// messages that were cancelled. db must come from this package.
func Enqueued[Tx any](t testing.TB, db *store.DB[Tx]) []Message {
	t.Helper()
	var all []Message
	err := query(coreOf(t, db), readLogSQL, func(row storage.Row) error {
		var due time.Time
		m, err := scan(row, storage.Time(&due))
		if !due.IsZero() {
			m.Delay = due.Sub(m.CreatedAt)
		}
		all = append(all, m)
		return err
	})
	if errors.Is(err, storage.ErrNotMigrated) {
		err = errors.New("the database was not made by SQLite, Pgx or Postgres of this package")
	}
	must(t, "read what was enqueued", err)
	return all
}

func query(core *storage.Core, sql string, each func(storage.Row) error) error {
	ctx, cancel := patient()
	defer cancel()
	return core.Query(ctx, storage.Statement{SQL: sql, Row: each})
}

const columns = `seq, created_at, id, topic, key, correlation_id, envelope, payload`

// scan reads columns, and then the rest into more.
func scan(row storage.Row, more ...any) (m Message, err error) {
	var packed []byte
	dest := []any{new(int64), storage.Time(&m.CreatedAt), &m.ID, &m.Topic, &m.Key, &m.Origin.CorrelationID, &packed, &m.Payload}
	if err := row.Scan(append(dest, more...)...); err != nil {
		return m, err
	}
	err = envelope.Unpack(packed, &m.Message)
	return m, err
}

// A delayed message is logged again when it falls due, dated with its due time.
// One that has neither fallen due nor is still held was cancelled.
const readLogSQL = `SELECT ` + columns + `, due_at FROM {test_log} l WHERE CASE WHEN due_at IS NULL
	THEN NOT EXISTS (SELECT 1 FROM {test_log} d WHERE d.id = l.id AND d.seq < l.seq AND d.due_at = l.created_at)
	ELSE EXISTS (SELECT 1 FROM {test_log} d WHERE d.id = l.id AND d.seq > l.seq AND d.created_at = l.due_at)
		OR EXISTS (SELECT 1 FROM {outbox_held} h WHERE h.seq = l.seq)
	END ORDER BY seq`

// installLog has triggers copy each message to a table that no relay empties.
// Unlike an observer, they share the fate of the message's transaction.
func installLog(ctx context.Context, core *storage.Core) error {
	record := func(due string) string {
		return `INSERT INTO {test_log} VALUES (NEW.` + strings.ReplaceAll(columns, ", ", ", NEW.") + `, ` + due + `);`
	}
	const (
		onEnqueue = `CREATE TRIGGER onceward_test_enqueued AFTER INSERT ON {outbox} FOR EACH ROW `
		onDelay   = `CREATE TRIGGER onceward_test_delayed AFTER INSERT ON {outbox_held} FOR EACH ROW WHEN (NEW.state = 'delayed') `
	)
	script := []string{
		`CREATE TABLE {test_log} AS SELECT ` + columns + `, due_at FROM {outbox_held}`,
		`CREATE INDEX onceward_test_log_id ON {test_log} (id)`,
	}
	if core.Dialect == storage.Postgres {
		const body = `() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN `
		script = append(script,
			`CREATE FUNCTION {test_enqueued}`+body+record("NULL")+` RETURN NULL; END $$`,
			`CREATE FUNCTION {test_delayed}`+body+record("NEW.due_at")+` RETURN NULL; END $$`,
			onEnqueue+`EXECUTE FUNCTION {test_enqueued}()`,
			onDelay+`EXECUTE FUNCTION {test_delayed}()`)
	} else {
		// Here a delayed message passes through the outbox, so it is logged already.
		script = append(script,
			onEnqueue+`BEGIN `+record("NULL")+` END`,
			onDelay+`BEGIN UPDATE {test_log} SET due_at = NEW.due_at WHERE id = NEW.id AND seq = NEW.seq; END`)
	}
	stmts := make([]storage.Statement, len(script))
	for i, sql := range script {
		stmts[i].SQL = sql
	}
	return core.Run(ctx, stmts...)
}
