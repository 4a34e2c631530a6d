package outboxdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Settlement is what became of rows that a relay has tried. The zero Settlement is empty.
type Settlement struct {
	held, deleted, released rowSet
	failed                  failures
}

// Failure is a try that did not deliver its message.
type Failure struct {
	Parked   bool
	Blocks   bool // it holds back its key
	Outage   bool // the destination was down
	Attempts int
	Delay    time.Duration // until its next try, unless it is parked
	Error    string
}

// Delivered adds a row that is finished with.
func (s *Settlement) Delivered(r *Row) {
	if r.Held() {
		s.released.add(r)
	} else {
		s.deleted.add(r)
	}
}

// Failed adds a row that is to be held.
func (s *Settlement) Failed(r *Row, f Failure) {
	if !r.Held() {
		s.held.add(r)
		s.deleted.add(r)
	}
	s.failed.add(r, f)
}

// Settle writes s, or returns lease.ErrLost. Repeating it after a lost reply changes
// nothing. missed says that a row was no longer in the outbox as it was read, so
// another may have its seq.
func (t Table) Settle(ctx context.Context, owner string, s *Settlement) (missed bool, err error) {
	var gone int64
	on := func(rows rowSet, sql string, affected *int64) driver.Op {
		if len(rows.seqs) == 0 {
			return nil
		}
		return driver.SQL(sql, owner, rows.seqs, t.sql.stamps(rows)).Count(affected)
	}
	q := t.sql.queries()
	ops := driver.Ops{on(s.released, q.release, nil), on(s.held, q.displace, nil), on(s.held, q.hold, nil), on(s.deleted, q.delete, &gone)}
	if len(s.failed.seqs) > 0 {
		ops = append(ops, t.sql.fail(owner, s.failed))
	}
	err = t.write(ctx, owner, ops)
	return gone < int64(len(s.deleted.seqs)), err
}

const (
	lateRow = ` WHERE seq = $1 AND created_at = {time $2} AND state `

	// The relay that now reads the key deletes the row, as it does a discarded one.
	lateDeliverySQL = `UPDATE {outbox_held} SET state = 'discarded', envelope = $3, payload = $3, outage = false, due_at = {now}` +
		lateRow + `IN ('retrying', 'parked')`
	lateFailureSQL = `UPDATE {outbox_held} SET attempts = $3, error = $4, failed_at = {now}, due_at = {after $5}` + lateRow + `= 'retrying'`
)

// SettleLate records the end of a call whose row was held while it ran, and may be
// another relay's by now. f is nil if it was delivered. It parks nothing.
func (t Table) SettleLate(ctx context.Context, r *Row, f *Failure) error {
	defer t.core.Wake(ctx, HeldSubject)
	created := r.Message.CreatedAt.UnixMicro()
	if f == nil {
		return t.core.RunIndexed(ctx, driver.SQL(lateDeliverySQL, r.Seq, created, []byte{}))
	}
	return t.core.RunIndexed(ctx, driver.SQL(lateFailureSQL, r.Seq, created, f.Attempts, f.Error, f.Delay.Microseconds()))
}

func prolongSQL(among string) string {
	return `UPDATE {outbox_held} SET due_at = {after $3} WHERE seq IN (
		SELECT seq FROM {outbox_held} WHERE seq ` + among + ` AND state || '' = 'retrying' AND error = $1 {skip})`
}

// Prolong makes held rows due after d, if their last error is still this one.
func (t Table) Prolong(ctx context.Context, seqs []int64, lastError string, d time.Duration) error {
	return t.core.RunIndexed(ctx, driver.SQL(t.sql.queries().prolong, lastError, seqs, d.Microseconds()))
}

// IsHeld reports whether a message that failed is still undelivered.
func (t Table) IsHeld(ctx context.Context, id string) (held bool, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(`SELECT true FROM {outbox_held} WHERE id = $1 LIMIT 1`, id).Into(&held))
	return held, err
}

const unblockSQL = `UPDATE {outbox_held} SET blocks = false WHERE seq IN (
		SELECT seq FROM {outbox_held} WHERE state = 'parked' AND blocks AND ((CAST($2 AS bigint) >> shard) & 1) = 1 LIMIT $3
	) AND state = 'parked' AND ` + owned

// Unblock lets at most n keys of these shards go on without their parked messages.
func (t Table) Unblock(ctx context.Context, owner string, shards int64, n int) (released int64, err error) {
	err = t.write(ctx, owner, driver.SQL(unblockSQL, owner, shards, n).Count(&released))
	return released, err
}

// displaceSQL moves aside the held rows whose seqs are wanted by these rows of the
// outbox, to seqs above all others. There are none unless the sequence was set back.
func displaceSQL(among, these string) string {
	return `UPDATE {outbox_held} SET seq = seq + (SELECT max(seq) FROM {outbox_held}) + (SELECT max(seq) FROM {outbox})
		WHERE seq ` + among + ` AND EXISTS (SELECT 1 FROM {outbox} WHERE seq = {outbox_held}.seq AND ` + these + `) AND ` + owned
}

// holdSQL copies rows that failed, ahead of their deletion from the outbox.
func holdSQL(these string) string {
	return `INSERT INTO {outbox_held} (seq, ` + stored + `, state)
		SELECT seq, ` + stored + `, 'retrying' FROM {outbox} WHERE ` + these + ` AND ` + owned
}

// rowSet names rows that a relay has read. A seq alone would not do: after a
// failover or a restore, a message that it never saw can have the same one.
type rowSet struct {
	seqs    []int64
	created []int64 // in microseconds
}

func (s *rowSet) add(r *Row) {
	s.seqs, s.created = append(s.seqs, r.Seq), append(s.created, r.Message.CreatedAt.UnixMicro())
}

// failures is the tries that failed, column by column.
type failures struct {
	rowSet
	blocks, outages, attempts, delays []int64
	states, errors                    []string
}

func (s *failures) add(r *Row, f Failure) {
	state := Retrying
	if f.Parked {
		state = Parked
	}
	s.rowSet.add(r)
	s.states, s.errors = append(s.states, string(state)), append(s.errors, f.Error)
	s.blocks, s.outages = append(s.blocks, driver.Bit(f.Blocks)), append(s.outages, driver.Bit(f.Outage))
	s.attempts, s.delays = append(s.attempts, int64(f.Attempts)), append(s.delays, f.Delay.Microseconds())
}
