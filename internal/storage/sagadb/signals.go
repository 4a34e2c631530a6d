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

// Sending is a signal on its way to a key's saga, and the database's answer.
type Sending struct {
	Kind, Key string
	Signal

	// Late says that a saga which has ended accepts it.
	Late bool

	SagaID   string // empty if the key has no saga of steps
	Status   Status
	Accepted bool
}

// sendColumns is the columns of a row for statements.send.
const sendColumns = `message_id text, kind text, key text, name text, id text, correlation_id text,
	fingerprint bytea, envelope bytea, payload bytea, late bigint, most bigint`

const (
	// recipientSQL finds the saga s for a row c.
	recipientSQL = `s.key = c.key AND s.kind = c.kind AND s.latest AND s.plan NOT IN ('', '` + StuckProcessPlan + `')`
	earlierSQL   = `(SELECT count(*) FROM {saga_signals} WHERE saga_id = s.id AND name = c.name)`

	// acceptSQL reads addressed, which is each c with its saga_id, status and n.
	acceptSQL = `INSERT INTO {saga_signals} (sent_at, n, saga_id, name, id, message_id, key, correlation_id, fingerprint, envelope, payload)
		SELECT {now}, n, saga_id, name, id, message_id, key, correlation_id, fingerprint, envelope, payload
		FROM addressed WHERE n < most AND (late = 1 OR status NOT IN ` + ended + `)
		ON CONFLICT DO NOTHING`

	nextSignalSQL = `SELECT saga_id, name, id, correlation_id, envelope, payload FROM {saga_signals} WHERE saga_id = $1 AND name = $2 AND state = 'kept'
		AND sent_at <= coalesce((SELECT waits_until FROM {sagas} WHERE id = $3), sent_at) ORDER BY n, sent_at LIMIT 1`

	// toHookSQL begins a statement that makes time-outs of signals.
	toHookSQL = `INSERT INTO {saga_timeouts} (fires_at, due_at, kind, id, saga_id, key, name, correlation_id, envelope, payload)
		SELECT {now}, {now}, CAST($1 AS text) || '` + HookSuffix + `', message_id, saga_id, key, name, correlation_id, envelope, payload`

	// spend follows SET, and empties the payload.
	spend = `payload = substr(payload, 1, 0), state = `
)

// Send keeps signals, each unless its saga has one with that name and id, is at its limit,
// or has ended. It takes no lock on the sagas.
func (t Table) Send(all ...*Sending) storage.Op {
	rows, byID := make([][]any, len(all)), make(map[string]*Sending, len(all))
	for i, s := range all {
		s.SagaID, s.Accepted, byID[s.MessageID] = "", false, s
		rows[i] = []any{
			s.MessageID, s.Kind, s.Key, s.Name, s.ID, s.Origin.CorrelationID,
			s.Fingerprint, driver.NotNull(envelope.Pack(s.Headers, s.Origin)), s.Payload, driver.Bit(s.Late), int64(MostSignals),
		}
	}
	return t.sql.send(rows, driver.Scan(func(got Sending) {
		s := byID[got.MessageID]
		s.SagaID, s.Status, s.Accepted = got.SagaID, got.Status, got.Accepted
	}, func(s *Sending) []any { return []any{&s.MessageID, &s.SagaID, (*string)(&s.Status), &s.Accepted} }))
}

// Fingerprint reads that of a signal, if the saga has it.
func (Table) Fingerprint(sagaID, name, id string, fingerprint *[]byte) storage.Op {
	return driver.SQL(`SELECT fingerprint FROM {saga_signals} WHERE saga_id = $1 AND name = $2 AND id = $3`, sagaID, name, id).Into(fingerprint)
}

func scanSignals(each func(sagaID string, s *Signal)) func(driver.Row) error {
	return func(row driver.Row) error {
		var m onceward.Message
		var sagaID string
		var packed []byte
		if err := row.Scan(&sagaID, &m.Topic, &m.ID, &m.Origin.CorrelationID, &packed, &m.Payload); err != nil {
			return err
		}
		_ = envelope.Unpack(packed, &m) // a damaged trace is no reason to lose a signal
		each(sagaID, &Signal{Name: m.Topic, ID: m.ID, Headers: m.Headers, Origin: m.Origin, Payload: m.Payload})
		return nil
	}
}

// NextSignal returns the first kept signal of a name that came by r's deadline, or nil.
func (t Table) NextSignal(ctx context.Context, r *Record, name string) (next *Signal, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(nextSignalSQL, r.SagaID(), name, r.ID).Each(scanSignals(func(_ string, s *Signal) { next = s })))
	return next, err
}

// NextSignals is NextSignal for each of some claimed instances whose step awaits one. It
// sets their Signal.
func (t Table) NextSignals(ctx context.Context, claimed []Record) error {
	var ops driver.Ops
	for i := range claimed {
		r := &claimed[i]
		if name := r.Flow.Shapes[r.Step].Signal; name != "" && r.Wakes > 0 && r.Status == Running {
			ops = append(ops, driver.SQL(nextSignalSQL, r.SagaID(), name, r.ID).Each(scanSignals(func(_ string, s *Signal) { r.Signal = s })))
		}
	}
	return t.core.QueryIndexed(ctx, ops...)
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
