// Package outboxdb turns messages into outbox statements. It stands apart from
// package outbox so that other packages can send them with their own COMMIT.
package outboxdb

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
)

// Subject is what relays watch.
const Subject = "outbox"

// Shards is the number of parts into which relays divide the outbox. A key's
// shard is stored, so neither this nor the hash can change.
const Shards = 64

// Batch is messages that are checked and ready to write.
type Batch struct {
	// Messages have their ids and origins filled in.
	Messages []onceward.Message

	core *storage.Core
	ends []func(onceward.Result)
}

// Prepare checks msgs, and fills in their ids and origins. Unless it fails,
// call Done once the statements have run. The zero Batch has nothing to do.
func Prepare(ctx context.Context, core *storage.Core, msgs []onceward.Message) (Batch, error) {
	b := Batch{Messages: make([]onceward.Message, len(msgs)), core: core}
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
		b.core.Wake(ctx, Subject)
	}
}

const (
	insert    = `INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload) `
	insertOne = insert + `VALUES ({now}, $1, $2, $3, $4, $5, $6, $7)`

	// Rows are numbered in the order in which unnest yields them.
	insertMany = insert + `SELECT {now}, * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bytea[], $7::bytea[])`

	// statementBytes keeps a statement far below PostgreSQL's limit of 1 GB.
	statementBytes = 16 << 20
)

// Statements returns the inserts, which keep the messages' order.
func (b Batch) Statements() []storage.Statement {
	var stmts []storage.Statement
	if len(b.Messages) == 1 || b.core != nil && b.core.Dialect != storage.Postgres {
		for _, m := range b.Messages {
			stmts = append(stmts, storage.Statement{SQL: insertOne, Args: Columns(m)})
		}
		return stmts
	}
	for rest := b.Messages; len(rest) > 0; {
		var (
			shards                         []int64
			id, topics, keys, correlations []string
			envelopes, payloads            [][]byte
		)
		for size := 0; len(rest) > 0 && size < statementBytes; rest = rest[1:] {
			m := rest[0]
			packed := envelope.Pack(m.Headers, m.Origin)
			shards, id, topics = append(shards, shard(m)), append(id, m.ID), append(topics, m.Topic)
			keys, correlations = append(keys, m.Key), append(correlations, m.Origin.CorrelationID)
			envelopes, payloads = append(envelopes, packed), append(payloads, payload(m))
			size += len(packed) + len(m.Payload) + 128
		}
		stmts = append(stmts, storage.Statement{SQL: insertMany, Args: []any{shards, id, topics, keys, correlations, envelopes, payloads}})
	}
	return stmts
}

// Joined returns sql, a plain INSERT with so many arguments, with the insert of
// one message joined to it, for Batch.After.
func Joined(sql string, args int) string {
	var values string
	for i := range len(Columns(onceward.Message{})) {
		values += fmt.Sprintf(", $%d", args+i+1)
	}
	return `WITH sent AS (` + insert + `VALUES ({now}` + values + `)) ` + sql
}

// After returns s, and then the batch's statements. On PostgreSQL a single
// message goes in s's joined form instead, which saves a statement.
func (b Batch) After(s storage.Statement, joined string) []storage.Statement {
	if len(b.Messages) != 1 || b.core.Dialect != storage.Postgres {
		return append([]storage.Statement{s}, b.Statements()...)
	}
	s.SQL, s.Args = joined, slices.Concat(s.Args, Columns(b.Messages[0]))
	return []storage.Statement{s}
}

// Columns returns m's shard, id, topic, key, correlation id, envelope and payload.
func Columns(m onceward.Message) []any {
	return []any{shard(m), m.ID, m.Topic, m.Key, m.Origin.CorrelationID, envelope.Pack(m.Headers, m.Origin), payload(m)}
}

func shard(m onceward.Message) int64 {
	return int64(crc32.ChecksumIEEE([]byte(cmp.Or(m.Key, m.ID))) % Shards)
}

func payload(m onceward.Message) []byte {
	if m.Payload == nil {
		return []byte{} // nil would be NULL
	}
	return m.Payload
}
