package inspect

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/observe/lag"
)

// message is what the tables say of one message. A delivered one has left the
// outbox, and is known by its consumers' marks or by its timings.
type message struct {
	Entry
	marks []Entry
	seq   int64 // its place in the outbox, or 0 once it has left
}

const (
	pendingSQL = `SELECT id, topic, correlation_id, created_at, key, seq FROM {outbox} WHERE id = $2 OR correlation_id `
	heldSQL    = `SELECT id, topic, correlation_id, created_at, key, seq, state, attempts, error, due_at FROM {outbox_held} WHERE `
	timedSQL   = `SELECT id, topic, correlation_id FROM {lag} WHERE `
	marksSQL   = `SELECT id, topic, correlation_id, marked_at, consumer_group, state, attempts, error FROM {dedup_marks} WHERE `
	blockerSQL = `SELECT id FROM {outbox_held} WHERE key = $1 AND blocks`
)

var amongLeads = map[storage.Dialect]string{
	storage.Postgres: `= ANY ($1::text[])`,
	storage.SQLite:   `IN (SELECT value FROM json_each($1))`,
}

// scanMessage reads an id, a topic and a correlation id, and then the rest into more.
func (t *tracer) scanMessage(row storage.Row, more ...any) (*message, error) {
	e := Entry{Kind: KindMessage, State: "sent"}
	err := row.Scan(append([]any{&e.MessageID, &e.Name, &e.CorrelationID}, more...)...)
	if t.messages[e.MessageID] == nil {
		t.messages[e.MessageID] = &message{Entry: e}
		t.order = append(t.order, t.messages[e.MessageID])
	}
	return t.messages[e.MessageID], err
}

// readPending comes first, so that a message on the move is seen at least once.
// The one that was asked for is never among those cut off.
func (t *tracer) readPending(ctx context.Context, id string, leads []string) error {
	sql := pendingSQL + amongLeads[t.Core.Dialect] + ` ORDER BY id <> $2, seq`
	return t.Core.Query(ctx, t.limited(storage.Statement{SQL: sql, Args: []any{leads, id}, Row: func(row storage.Row) error {
		var e message
		m, err := t.scanMessage(row, storage.Time(&e.At), &e.Key, &e.seq)
		m.At, m.Key, m.seq, m.State = e.At, e.Key, e.seq, "pending"
		return err
	}}))
}

func (t *tracer) scanHeld(row storage.Row) error {
	var e message
	m, err := t.scanMessage(row, storage.Time(&e.At), &e.Key, &e.seq, &e.State, &e.Attempts, &e.Error, storage.Time(&e.DueAt))
	m.At, m.Key, m.seq, m.State, m.Attempts, m.Error, m.DueAt = e.At, e.Key, e.seq, e.State, e.Attempts, e.Error, e.DueAt
	return err
}

func (t *tracer) scanTimed(row storage.Row) error {
	_, err := t.scanMessage(row)
	return err
}

func (t *tracer) scanMark(row storage.Row) error {
	e := Entry{Kind: KindConsume}
	m, err := t.scanMessage(row, storage.Time(&e.At), &e.Group, &e.State, &e.Attempts, &e.Error)
	e.MessageID, e.Name, e.CorrelationID = m.MessageID, m.Name, m.CorrelationID
	if !slices.ContainsFunc(m.marks, func(mark Entry) bool { return mark.Group == e.Group }) {
		m.marks = append(m.marks, e)
	}
	return err
}

func (t *tracer) tellMessages(ctx context.Context) error {
	// One transaction's messages share a time.
	slices.SortFunc(t.order, func(a, b *message) int {
		return cmp.Or(cmp.Compare(a.seq, b.seq), cmp.Compare(a.MessageID, b.MessageID))
	})
	blockers := []storage.Statement{t.Core.UseIndexes()}
	for _, m := range t.order {
		if m.State == "pending" && m.Key != "" {
			blockers = append(blockers, t.rows(blockerSQL, m.Key, storage.Into(&m.HeldBy)))
		}
	}
	if len(blockers) > 1 {
		if err := t.Core.Query(ctx, blockers...); err != nil {
			return err
		}
	}
	for _, m := range t.order {
		// Another process may allow longer ids, which must not fail the whole story.
		timings, err := t.Lag.Timings(ctx, m.MessageID)
		if err != nil && !errors.Is(err, onceward.ErrInvalid) {
			return err
		}
		for _, timing := range timings {
			m.time(timing)
		}
		if m.At.IsZero() {
			m.At = m.guessTime()
		}
		t.tell(m.Entry)
		t.story.Entries = append(t.story.Entries, m.marks...)
	}
	return nil
}

// time adds what observe/lag knows.
func (m *message) time(timing lag.Timing) {
	if m.At.IsZero() {
		m.At = timing.CreatedAt
	}
	e := Entry{Kind: KindConsume, Name: m.Name, MessageID: m.MessageID, Group: timing.Group, CorrelationID: m.CorrelationID}
	done := timing.ProcessedAt
	if timing.Group == "" {
		e.Kind, done = KindPublish, timing.PublishedAt
	}
	if e.At, e.State, e.Error = timing.FailedAt, "failed", timing.Error; !done.IsZero() {
		e.At, e.State, e.Took, e.Lag = done, "done", timing.Took, done.Sub(timing.CreatedAt)
	}
	for i, mark := range m.marks {
		if mark.Group == e.Group {
			m.marks[i].Took, m.marks[i].Lag = e.Took, e.Lag
			return
		}
	}
	// The relay, or a group whose marks are in Redis or in another database.
	if !e.At.IsZero() {
		m.marks = append(m.marks, e)
	}
}

// guessTime returns when a delivered message was created: the end of its
// ULID's millisecond, if it has one, and no later than its first mark.
func (m *message) guessTime() (at time.Time) {
	if id, err := ids.ParseULID(m.MessageID); err == nil {
		at = id.Time().Add(time.Millisecond).UTC()
	}
	for _, mark := range m.marks {
		if at.IsZero() || mark.At.Before(at) {
			at = mark.At
		}
	}
	return at
}
