package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Checkpoint is a record as it will be, if its version still holds.
type Checkpoint struct {
	Record
	StateChanged bool

	// An instance that goes on either keeps its owner, or is released to be taken
	// up again after Due. Extend has an owner that is kept renew its lease for Due.
	Release, Extend bool
	Due             time.Duration
	Retention       time.Duration

	// Event, if set, is added to the history with LastError.
	Event     string
	EventStep string
	Took      time.Duration

	Effects
}

// Kept reports whether the owner goes on with the instance.
func (c *Checkpoint) Kept() bool { return c.Status.Active() && !c.Release }

// Receipt is the database's answer to a write.
type Receipt struct {
	Written   bool // false if the key was taken, or the version was not the row's
	Cancelled bool
	Wakes     int64
}

func scanReceipt(row driver.Row) (id string, r Receipt, err error) {
	r.Written = true
	err = row.Scan(&id, &r.Cancelled, &r.Wakes)
	return id, r, err
}

func (r *Receipt) scan(row driver.Row) (err error) {
	_, *r, err = scanReceipt(row)
	return err
}

// Insert writes a new instance, unless its key is taken.
func (t Table) Insert(c *Checkpoint, r *Receipt) storage.Op {
	return t.sql.insert([][]any{c.insertRow()}, r.scan)
}

// InsertLatest writes a new instance in place of the key's previous one, if it had
// any. If the key has a rival, the transaction fails with a conflict.
func (Table) InsertLatest(c *Checkpoint, previous string) storage.Op {
	insert := driver.SQL(insertSQL, c.insertRow()...)
	if previous == "" {
		return insert
	}
	return driver.Ops{driver.SQL(`UPDATE {sagas} SET latest = false WHERE id = $1`, previous), insert}
}

// Save writes a checkpoint and its event, if its version is the row's, and raises that.
func (t Table) Save(c *Checkpoint, r *Receipt) storage.Op {
	if c.Flow.Present {
		return t.saveFlows([]*Checkpoint{c}, r.scan)
	}
	return t.sql.save([][]any{c.saveRow()}, r.scan)
}

// Write is an Insert or a Save, and its receipt, or else a Send.
type Write struct {
	Checkpoint *Checkpoint
	Insert     bool
	Receipt

	Sending *Sending
}

// Bytes returns about how large w is.
func (w *Write) Bytes() int {
	if w.Sending != nil {
		return len(w.Sending.Payload)
	}
	return len(w.Checkpoint.State)
}

// Commit makes the writes in one transaction. An impatient one fails as soon as it
// meets a row that another transaction has locked.
func (t Table) Commit(ctx context.Context, writes []*Write, impatient bool) error {
	byID := make(map[string]*Write, len(writes))
	var signals []*Sending
	for _, w := range writes {
		if w.Sending != nil {
			signals = append(signals, w.Sending)
			continue
		}
		// An instance that a process took over from itself can be here twice.
		// Only the later version can hold.
		w.Receipt = Receipt{}
		if rival := byID[w.Checkpoint.ID]; rival == nil || rival.Checkpoint.Version < w.Checkpoint.Version {
			byID[w.Checkpoint.ID] = w
		}
	}
	var inserts, saves [][]any
	var flows []*Checkpoint
	for _, w := range writes {
		switch {
		case w.Sending != nil, byID[w.Checkpoint.ID] != w:
		case w.Insert:
			inserts = append(inserts, w.Checkpoint.insertRow())
		case w.Checkpoint.Flow.Present:
			flows = append(flows, w.Checkpoint)
		default:
			saves = append(saves, w.Checkpoint.saveRow())
		}
	}
	written := func(row driver.Row) error {
		id, receipt, err := scanReceipt(row)
		if err == nil {
			byID[id].Receipt = receipt
		}
		return err
	}
	var ops driver.Ops
	if impatient {
		ops = append(ops, t.sql.impatient())
	}
	if len(inserts) > 0 {
		ops = append(ops, t.sql.insert(inserts, written))
	}
	if len(saves) > 0 {
		ops = append(ops, t.sql.save(saves, written))
	}
	if len(flows) > 0 {
		ops = append(ops, t.saveFlows(flows, written))
	}
	if len(signals) > 0 {
		ops = append(ops, t.Send(signals...))
	}
	return t.core.RunIndexed(ctx, ops)
}

// Times in a row of insert or save are microseconds from now, or this.
const noTime int64 = -1

const insertColumns = `created_at, updated_at, id, kind, key, status, owner, plan, step, correlation_id, fingerprint, envelope, state, due_at, expires_at, retention,
	parent_id, flow, no_return`

// insertSQL writes one row, and fails if its key is taken.
const insertSQL = `INSERT INTO {sagas} (` + insertColumns + `)
	VALUES ({now}, {now}, $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11,
		CASE WHEN CAST($12 AS bigint) >= 0 THEN {after $12} + {micros CASE WHEN CAST($16 AS text) = '' THEN 0 ELSE ` + hideMicros + ` END} END,
		CASE WHEN CAST($13 AS bigint) >= 0 THEN {after $13} END, $14, $15, $16, CAST($17 AS bigint) = 1)`

// insertRow returns c as a row for insertSQL or statements.insert.
func (c *Checkpoint) insertRow() []any {
	due, expires := c.times()
	return []any{
		c.ID, c.Kind, c.Key, string(c.Status), c.Owner, c.Plan, c.Step, c.Origin.CorrelationID,
		driver.NotNull(c.Fingerprint), envelope.Pack(nil, c.Origin), c.State, due, expires, c.Retention.Microseconds(),
		c.Parent, c.Flow.text(), driver.Bit(c.NoReturn),
	}
}

// saveColumns is the columns of a saveRow.
const saveColumns = `id text, version bigint, status text, step text, attempts bigint, doubt bigint, no_return bigint,
	failed_step text, failure bytea, error text, state bytea, kept bigint, due bigint, expires bigint,
	event text, event_step text, took bigint`

// saveRow returns c as a row for statements.save. A kept row with no due time
// keeps the one it has, and an empty state means the one it has.
func (c *Checkpoint) saveRow() []any {
	due, expires := c.times()
	state := []byte{}
	if c.StateChanged {
		state = c.State
	}
	return []any{
		c.ID, c.Version, string(c.Status), c.Step, int64(c.Attempts), driver.Bit(c.Doubt), driver.Bit(c.NoReturn),
		c.FailedStep, driver.NotNull(c.Failure), c.LastError, state, driver.Bit(c.Kept()), due, expires,
		c.Event, c.EventStep, c.Took.Microseconds(),
	}
}

func (c *Checkpoint) times() (due, expires int64) {
	due, expires = noTime, noTime
	if c.Status.Active() && (c.Release || c.Extend) {
		due = c.Due.Microseconds()
	}
	if c.Status.Ended() && c.Parent == "" {
		expires = c.Retention.Microseconds()
	}
	return due, expires
}
