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
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/lagdb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/observe/lag"
)

// message is what the tables say of one message. A delivered one has left the
// outbox, and is known by its consumers' marks or by its timings.
type message struct {
	Entry
	marks []Entry
	seq   int64 // its place in the outbox, or 0 once it has left
}

// add returns the message with an id, which is taken to have been sent until a row says otherwise.
func (t *tracer) add(id, topic, correlationID string) *message {
	if t.messages[id] == nil {
		t.messages[id] = &message{Entry: Entry{Kind: KindMessage, Name: topic, State: "sent", MessageID: id, CorrelationID: correlationID}}
		t.order = append(t.order, t.messages[id])
	}
	return t.messages[id]
}

func (t *tracer) addStored(r outboxdb.Traced) {
	m := t.add(r.ID, r.Topic, r.CorrelationID)
	m.At, m.Key, m.seq, m.State = r.CreatedAt, r.Key, r.Seq, cmp.Or(r.State, "pending")
	m.Attempts, m.Error, m.DueAt = r.Attempts, r.Error, r.DueAt
}

func (t *tracer) addTimed(r lagdb.Traced) { t.add(r.ID, r.Topic, r.CorrelationID) }

func (t *tracer) addMark(r dedupdb.Traced) {
	m := t.add(r.ID, r.Topic, r.CorrelationID)
	t.follow(cmp.Or(r.CorrelationID, r.ID)) // a message that has none lends its id to what it causes
	if !slices.ContainsFunc(m.marks, func(mark Entry) bool { return mark.Group == r.Group }) {
		m.marks = append(m.marks, Entry{
			At: r.MarkedAt, Kind: KindConsume, Name: m.Name, State: r.State, Error: r.Error, Attempts: r.Attempts,
			MessageID: m.MessageID, Group: r.Group, CorrelationID: m.CorrelationID,
		})
	}
}

func (t *tracer) tellMessages(ctx context.Context) error {
	// One transaction's messages share a time.
	slices.SortFunc(t.order, func(a, b *message) int {
		return cmp.Or(cmp.Compare(a.seq, b.seq), cmp.Compare(a.MessageID, b.MessageID))
	})
	var blockers []storage.Op
	for _, m := range t.order {
		if m.State == "pending" && m.Key != "" {
			blockers = append(blockers, t.outboxRows.Blockers(m.Key, limit, capped(t, func(id string) { m.HeldBy = id })))
		}
	}
	if err := t.Core.QueryIndexed(ctx, blockers...); err != nil {
		return err
	}
	now, err := t.Now(ctx)
	if err != nil {
		return err
	}
	for _, m := range t.order {
		if m.State == string(outboxdb.Retrying) {
			m.Retrying = storage.LongestSince(now, m.At)
		}
		// Another process may allow longer ids, which must not fail the whole trace.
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
		t.result.Entries = append(t.result.Entries, m.marks...)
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
		e.At, e.State, e.Error, e.Took, e.Lag = done, "done", "", timing.Took, done.Sub(timing.CreatedAt)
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
