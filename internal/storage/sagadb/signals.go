package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// MostSignals is how many signals of one name a saga accepts. Senders take no lock, so
// concurrent ones can pass it by a few.
const MostSignals = 1000

// Signal is a value for a saga.
type Signal struct {
	Name, ID string

	// MessageID is that of the message which takes it to a hook, with Headers.
	MessageID string
	Headers   map[string]string

	Origin      onceward.Origin
	Payload     []byte
	Fingerprint []byte
}

// Sent is the database's answer to a signal.
type Sent struct {
	SagaID   string // empty if the key has no saga of steps
	Status   Status
	Accepted bool
}

const (
	// recipientSQL and acceptSQL share the arguments that Send gives.
	recipientSQL = `SELECT id, kind, key, status, (SELECT count(*) FROM {saga_signals} WHERE saga_id = s.id AND name = $3) AS n
		FROM {sagas} s WHERE key = $1 AND kind = $2 AND latest AND plan NOT IN ('', ' ')`

	acceptSQL = `INSERT INTO {saga_signals} (sent_at, n, saga_id, name, id, message_id, key, correlation_id, fingerprint, envelope, payload)
		SELECT {now}, n, id, $3, $4, $5, key, $6, $7, $8, $9 FROM recipient WHERE n < $10 AND ($11 OR status NOT IN ` + ended + `)
		ON CONFLICT DO NOTHING`

	nextSignalSQL = `SELECT id, correlation_id, envelope, payload FROM {saga_signals} WHERE saga_id = $1 AND name = $2 AND state = 'kept'
		AND sent_at <= coalesce((SELECT waits_until FROM {sagas} WHERE id = $3), sent_at) ORDER BY n, sent_at LIMIT 1`

	// toHookSQL begins a statement that makes time-outs of signals.
	toHookSQL = `INSERT INTO {saga_timeouts} (fires_at, due_at, kind, id, saga_id, key, name, correlation_id, envelope, payload)
		SELECT {now}, {now}, CAST($1 AS text) || '` + HookSuffix + `', message_id, saga_id, key, name, correlation_id, envelope, payload`

	// spend follows SET, and empties the payload.
	spend = `payload = substr(payload, 1, 0), state = `
)

// Send keeps a signal for a key's saga, unless it has one with that name and id, is at
// its limit, or has ended and late is false. It takes no lock on the saga.
func (t Table) Send(kind, key string, s Signal, late bool, sent *Sent) storage.Op {
	return t.sql.send([]any{
		key, kind, s.Name, s.ID, s.MessageID, s.Origin.CorrelationID, s.Fingerprint,
		driver.NotNull(envelope.Pack(s.Headers, s.Origin)), s.Payload, MostSignals, late,
	}, sent)
}

// Fingerprint reads that of a signal, if the saga has it.
func (Table) Fingerprint(sagaID, name, id string, fingerprint *[]byte) storage.Op {
	return driver.SQL(`SELECT fingerprint FROM {saga_signals} WHERE saga_id = $1 AND name = $2 AND id = $3`, sagaID, name, id).Into(fingerprint)
}

// NextSignal returns the first kept signal of a name that came by r's deadline, or nil.
func (t Table) NextSignal(ctx context.Context, r *Record, name string) (s *Signal, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(nextSignalSQL, r.SagaID(), name, r.ID).Each(func(row driver.Row) error {
		var m onceward.Message
		var packed []byte
		err := row.Scan(&m.ID, &m.Origin.CorrelationID, &packed, &m.Payload)
		_ = envelope.Unpack(packed, &m) // a damaged trace is no reason to lose a signal
		s = &Signal{Name: name, ID: m.ID, Headers: m.Headers, Origin: m.Origin, Payload: m.Payload}
		return err
	}))
	return s, err
}

// SetAside sends a kept signal to the hook of a kind, with s's headers, if r's version is the row's.
func (t Table) SetAside(ctx context.Context, kind string, r *Record, s *Signal) (held bool, err error) {
	const which = ` WHERE saga_id = $2 AND name = $3 AND id = $4 AND state = 'kept' AND EXISTS (SELECT 1 FROM {sagas} WHERE id = $5 AND version = $6)`
	of := func(first any) []any { return []any{first, r.SagaID(), s.Name, s.ID, r.ID, r.Version} }
	return t.core.Change(ctx, driver.SQL(`UPDATE {sagas} SET updated_at = {now} WHERE id = $1 AND version = $2`, r.ID, r.Version),
		driver.SQL(`UPDATE {saga_signals} SET envelope = $1`+which, of(envelope.Pack(s.Headers, s.Origin))...),
		driver.SQL(toHookSQL+` FROM {saga_signals}`+which, of(kind)...),
		driver.SQL(`UPDATE {saga_signals} SET `+spend+`$1`+which, of("unused")...))
}

// ForgetSignals deletes the spent signals of a saga that was pruned before they were spent.
func (Table) ForgetSignals(sagaID string) storage.Op {
	return driver.SQL(`DELETE FROM {saga_signals} WHERE saga_id = $1 AND state <> 'kept'`, sagaID)
}

// TracedSignal is a signal without its content. State is kept, used or unused.
type TracedSignal struct {
	SentAt                                    time.Time
	Name, ID, MessageID, State, CorrelationID string
}

// TraceSignals reads a saga's signals.
func (Table) TraceSignals(sagaID string, limit int, each func(TracedSignal)) storage.Op {
	return driver.SQL(`SELECT sent_at, name, id, message_id, state, correlation_id FROM {saga_signals} WHERE saga_id = $1`, sagaID).Limit(limit).
		Each(driver.Scan(each, func(s *TracedSignal) []any {
			return []any{driver.Time(&s.SentAt), &s.Name, &s.ID, &s.MessageID, &s.State, &s.CorrelationID}
		}))
}

// SignalledBy reads the saga's id for each signal with a correlation id.
func (Table) SignalledBy(correlationID string, limit int, each func(id string)) storage.Op {
	return column(`SELECT saga_id FROM {saga_signals} WHERE correlation_id = $1 AND correlation_id <> ''`, correlationID, limit, each)
}
