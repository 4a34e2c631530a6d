package outboxdb

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Batch is messages that are checked and ready to write.
type Batch struct {
	// Messages have their ids and origins filled in.
	Messages []onceward.Message

	table Table
	ends  []func(onceward.Result)
}

// Prepare checks msgs, and fills in their ids and origins. Unless it fails,
// call Done once the batch has been written. The zero Batch has nothing to do.
func (t Table) Prepare(ctx context.Context, msgs []onceward.Message) (Batch, error) {
	b, core := Batch{Messages: make([]onceward.Message, len(msgs)), table: t}, t.core
	origin := onceward.OriginFrom(ctx)
	for i, m := range msgs {
		if m.ID == "" {
			m.ID = ids.NewULID().String()
		}
		m.Origin.CorrelationID = cmp.Or(m.Origin.CorrelationID, origin.CorrelationID, m.ID)
		m.Origin.CausationID = cmp.Or(m.Origin.CausationID, origin.CausationID)
		if err := check.Message(m, core.Limits); err != nil {
			if len(msgs) > 1 {
				err = fmt.Errorf("message %d of %d: %w", i+1, len(msgs), err)
			}
			return Batch{}, err
		}
		b.Messages[i] = m
	}
	for i := range b.Messages {
		m := &b.Messages[i]
		if core.Observer != nil {
			observed, end := core.Observe(ctx, onceward.Operation{Kind: onceward.OpEnqueue, Name: m.Topic, Message: *m})
			origin, b.ends = onceward.OriginFrom(observed), append(b.ends, end)
		}
		if m.Origin.TraceParent == "" {
			m.Origin.TraceParent, m.Origin.TraceState = origin.TraceParent, origin.TraceState
		}
	}
	return b, nil
}

// Done reports how the write ended, and wakes relays if it may have succeeded.
func (b Batch) Done(ctx context.Context, err error) {
	result := onceward.Result{Outcome: onceward.OutcomeDone}
	if err != nil {
		result = onceward.Result{Outcome: onceward.OutcomeFailed, Err: err}
	}
	for _, end := range b.ends {
		end(result)
	}
	if len(b.Messages) > 0 {
		b.table.core.Wake(ctx, Subject)
	}
}

// Insert writes the messages, in order.
func (b Batch) Insert() storage.Op {
	if len(b.Messages) == 0 {
		return nil
	}
	return b.table.sql.insert(b.Messages)
}

// InsertAfter is s, a plain INSERT, and then Insert. A dialect may make them one statement.
func (b Batch) InsertAfter(s driver.Statement) storage.Op {
	if len(b.Messages) == 0 {
		return s
	}
	return b.table.sql.insertAfter(s, b.Messages)
}

const (
	insertInto = `INSERT INTO {outbox} (` + stored + `) `
	insertSQL  = insertInto + `VALUES ({now}, $1, $2, $3, $4, $5, $6, $7)`
)

// columns returns the arguments of insertSQL.
func columns(m onceward.Message) []any {
	return []any{shard(m), m.ID, m.Topic, m.Key, m.Origin.CorrelationID, envelope.Pack(m.Headers, m.Origin), driver.NotNull(m.Payload)}
}

func shard(m onceward.Message) int64 {
	return int64(crc32.ChecksumIEEE([]byte(cmp.Or(m.Key, m.ID))) % Shards)
}
