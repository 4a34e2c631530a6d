package outbox

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// readRetries acts on the held rows that are due, apart from those that met an outage.
func (d *dispatcher) readRetries(ctx context.Context, rows, bytes int) error {
	more, err := d.readHeld(ctx, rows, bytes, false)
	if err == nil && !more {
		d.heldAt = time.Time{}
	}
	return err
}

// readOutages tries one batch of the messages that found their destination
// down, and then rests until one gets through. So an outage costs each message
// one try and the relay one batch a second, however long the backlog, and
// whatever else can be delivered is not kept waiting.
func (d *dispatcher) readOutages(ctx context.Context, rows, bytes int) error {
	if _, err := d.readHeld(ctx, rows, bytes, true); err != nil {
		return err
	}
	d.outageAt, d.outageRest = time.Time{}, time.Now().Add(min(d.cfg.Backoff.Delay(1), time.Second))
	return nil
}

// outageDue notes when a message that met an outage may be tried again.
func (d *dispatcher) outageDue(at time.Time) {
	d.outageAt = earliest(d.outageAt, latest(at, d.outageRest))
}

// readHeld acts on due rows, and reports whether more are waiting.
func (d *dispatcher) readHeld(ctx context.Context, rows, bytes int, outage bool) (more bool, err error) {
	var entries []*entry
	page := outboxdb.Page{Shards: d.reading, Rows: rows, Bytes: bytes, Skip: d.window.seqs(true, 0)}
	all, err := d.table.ReadHeld(ctx, page, outage, func(r *outboxdb.Row) { entries = append(entries, &entry{Row: *r, outage: outage}) })
	if err != nil {
		return false, err
	}
	var retries []*entry
	var delayed []int64
	for _, e := range entries {
		switch e.State {
		case outboxdb.Delayed:
			delayed = append(delayed, e.Seq)
			continue
		case outboxdb.Discarded:
			e.verdict.Outcome = onceward.OutcomeDone
			d.unsettled = append(d.unsettled, e)
		default:
			retries = append(retries, e)
		}
		d.window.add(e)
	}
	d.pool.add(retries)

	promoted, err := d.promote(ctx, delayed)
	// Rows that are being cancelled stay due, and must not make this spin.
	moved := promoted > 0 || len(entries) > len(delayed)
	if moved {
		d.probeAt = time.Now()
	}
	return moved && !all, err
}

// unblock applies ReleaseParkedKeys to some of the messages that were parked without it.
func (d *dispatcher) unblock(ctx context.Context) error {
	const batch = 1000
	released, err := d.table.Unblock(ctx, d.membership.owner, d.reading, batch)
	if err != nil {
		return err
	}
	if released > 0 {
		d.rewind(1)
	}
	if released < batch {
		d.unblockAt = time.Time{}
	}
	return nil
}
