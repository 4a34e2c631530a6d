package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Timeout is a time-out that has not fired.
type Timeout struct {
	SagaID string
	Owner  string // once it is claimed

	// Parking says that an operator has given up on it, after the failure Error.
	Parking bool
	Error   string

	// Message has the instance's key, and the time-out's name for its topic. Once
	// it is stored, it is dated when it fires.
	Message onceward.Message
}

const (
	requestTimeoutSQL = `INSERT INTO {saga_timeouts} (fires_at, due_at, id, saga_id, kind, key, name, correlation_id, envelope, payload)
		VALUES ({after $1}, {after $1}, $2, $3, $4, $5, $6, $7, $8, $9)`

	claimTimeoutsSQL = `WITH due AS MATERIALIZED (
			SELECT id FROM {saga_timeouts} WHERE kind = $1 AND due_at <= {now} ORDER BY due_at LIMIT $2 {skip}
		)
		UPDATE {saga_timeouts} SET owner = ` + newOwner + `, due_at = {after $4}
		WHERE id IN (SELECT id FROM due) RETURNING id, owner, saga_id, key, name, correlation_id, envelope, payload, fires_at, parking, error`

	postponeTimeoutSQL = `UPDATE {saga_timeouts} SET owner = '', due_at = CASE WHEN parking AND NOT $5 THEN {now} ELSE {after $3} END,
		error = coalesce(nullif($4, ''), error) WHERE id = $1 AND owner = $2`
	deleteTimeoutSQL = `DELETE FROM {saga_timeouts} WHERE id = $1 AND owner = $2`
)

// RequestTimeout writes a time-out that fires after d.
func (Table) RequestTimeout(kind string, t Timeout, d time.Duration) storage.Op {
	m := t.Message
	return driver.SQL(requestTimeoutSQL, d.Microseconds(), m.ID, t.SagaID, kind, m.Key, m.Topic, m.Origin.CorrelationID, envelope.Pack(nil, m.Origin), m.Payload)
}

// ClaimTimeouts leases at most n due time-outs of a kind, in no order. It passes
// over any that a transaction holds.
func (t Table) ClaimTimeouts(ctx context.Context, kind string, n int, owner string, ttl time.Duration) (claimed []Timeout, err error) {
	err = t.core.RunIndexed(ctx, driver.SQL(claimTimeoutsSQL, kind, n, owner, ttl.Microseconds()).Each(func(row driver.Row) error {
		var timeout Timeout
		var packed []byte
		m := &timeout.Message
		err := row.Scan(&m.ID, &timeout.Owner, &timeout.SagaID, &m.Key, &m.Topic, &m.Origin.CorrelationID, &packed, &m.Payload, driver.Time(&m.CreatedAt),
			&timeout.Parking, &timeout.Error)
		_ = envelope.Unpack(packed, m) // a damaged trace is no reason to lose a time-out
		claimed = append(claimed, timeout)
		return err
	}))
	return claimed, err
}

// SpendTimeout deletes a time-out in the transaction that applies it, whoever has
// its lease. Claims pass over it until that ends.
func (t Table) SpendTimeout(id string) storage.Op { return t.TakeTimeout(id, new(int64)) }

// TakeTimeout is SpendTimeout that counts its row. One that was withdrawn or parked has none.
func (Table) TakeTimeout(id string, rows *int64) storage.Op {
	return driver.SQL(`DELETE FROM {saga_timeouts} WHERE id = $1`, id).Count(rows)
}

// WithdrawTimeouts deletes an instance's time-outs of one name, whoever has their leases.
func (Table) WithdrawTimeouts(kind, sagaID, name string) storage.Op {
	// The || keeps this on the index of instances.
	return driver.SQL(`DELETE FROM {saga_timeouts} WHERE saga_id = $1 AND name = $2 AND kind || '' = $3`, sagaID, name, kind)
}

// PostponeTimeout frees a claimed time-out, to be due again after d, or at once if it has
// been parked since. failure is empty if the try was only interrupted.
func (t Table) PostponeTimeout(ctx context.Context, timeout Timeout, d time.Duration, failure string) error {
	return t.core.RunIndexed(ctx, driver.SQL(postponeTimeoutSQL, timeout.Message.ID, timeout.Owner, d.Microseconds(), failure, timeout.Parking))
}

// ParkTimeouts has a worker park an instance's failing time-outs, and reports whether it has any.
func (t Table) ParkTimeouts(ctx context.Context, sagaID string) (bool, error) {
	found, err := t.core.Change(ctx, driver.SQL(`UPDATE {saga_timeouts} SET parking = true, due_at = CASE WHEN owner = '' THEN {now} ELSE due_at END
		WHERE saga_id = $1 AND error <> ''`, sagaID))
	if found {
		t.core.Wake(ctx, Subject)
	}
	return found, err
}

// DeleteTimeout deletes a time-out that owner has.
func (t Table) DeleteTimeout(ctx context.Context, id, owner string) error {
	return t.core.RunIndexed(ctx, driver.SQL(deleteTimeoutSQL, id, owner))
}
