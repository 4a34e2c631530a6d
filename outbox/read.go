package outbox

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// busyProbeInterval is how often a busy relay tries to raise its floor.
const busyProbeInterval = 100 * time.Millisecond

// probe learns whether there is anything to read, and when the next held row is due.
func (d *dispatcher) probe(ctx context.Context) error {
	found, err := d.table.Probe(ctx, &d.cursor, d.reading, d.window.seqs(true, 0))
	if err != nil {
		return err
	}
	if found.SetBack {
		d.startOver()
		return nil
	}
	now, interval := time.Now(), d.cfg.PollInterval
	if d.cursor.Behind() {
		d.readAt, interval = earliest(d.readAt, now), min(interval, busyProbeInterval)
	}
	d.probeAt = earliest(now.Add(interval), d.heldPace.polled(false, interval))
	d.heldAt = earliest(d.heldAt, found.HeldAt)
	if !found.OutageAt.IsZero() {
		d.outageDue(found.OutageAt)
	}
	return nil
}

// fill runs the reads that are due. They share the room equally, so that
// neither retries nor new messages can starve the other.
func (d *dispatcher) fill(ctx context.Context) error {
	now := time.Now()
	d.makeRoom(now, due(earliest(d.readAt, d.heldAt, d.outageAt), now))
	rows, bytes := d.window.room()
	if rows == 0 {
		return nil
	}
	now = time.Now()
	reads := make([]func(context.Context, int, int) error, 0, 3)
	if due(d.readAt, now) {
		reads = append(reads, d.readOutbox)
	}
	if due(d.heldAt, now) {
		reads = append(reads, d.readRetries)
	}
	if due(d.outageAt, now) {
		reads = append(reads, d.readOutages)
	}
	for _, read := range reads {
		// At most half the window, so that one half is published while the other is read.
		if err := read(ctx, min(rows, windowRows/2)/len(reads), min(bytes, windowBytes/2)/len(reads)); err != nil {
			return err
		}
	}
	return nil
}

// readOutbox reads the rows above the floor that are not yet in memory.
func (d *dispatcher) readOutbox(ctx context.Context, rows, bytes int) error {
	var entries []*entry
	began := time.Now()
	page := outboxdb.Page{Shards: d.reading, Rows: rows, Bytes: bytes, Skip: d.window.seqs(false, d.cursor.Floor())}
	all, err := d.table.Read(ctx, &d.cursor, page, slices.Collect(maps.Keys(d.trimmed)), func(r *outboxdb.Row) {
		entries = append(entries, &entry{Row: *r, from: min(r.Seq, d.cursor.Settled()+1)})
	})
	if err != nil {
		return err
	}
	for _, e := range entries {
		d.window.add(e)
	}
	d.pool.add(entries)

	now := time.Now()
	d.readTook = max(d.readTook, now.Sub(began))
	d.readAt = d.readPace.polled(len(entries) > 0, d.cfg.PollInterval)
	if !all {
		d.readAt = now
	}
	if len(entries) > 0 {
		d.probeAt = earliest(d.probeAt, now.Add(busyProbeInterval))
	}
	return nil
}

// makeRoom keeps a few slow keys from filling the window and starving the rest.
// Their later rows are forgotten and left out of reads until they catch up.
func (d *dispatcher) makeRoom(now time.Time, wanted bool) {
	if len(d.trimmed) > 0 {
		for _, key := range d.pool.recovered(d.trimmed) {
			d.rewind(d.trimmed[key])
			delete(d.trimmed, key)
		}
	}
	if rows, _ := d.window.room(); rows > 0 || !wanted {
		d.crowded = time.Time{}
		return
	}
	d.crowded = earliest(d.crowded, now)
	// Reading past a long queue is slow, so do it for a tenth of the time at most.
	patience := min(max(busyProbeInterval, 10*d.readTook), 5*time.Second)
	if now.Sub(d.crowded) < patience {
		return
	}
	for _, e := range d.pool.trim(now, patience) {
		d.window.remove(e)
		if key := e.Message.Key; !e.Held() {
			// From the floor, since a lower seq of this key may yet commit.
			d.trimmed[key] = min(cmp.Or(d.trimmed[key], e.Seq), e.Seq, d.cursor.Floor()+1)
		}
		d.readTook = 0
	}
}

// rewind has the rows from seq on read again.
func (d *dispatcher) rewind(seq int64) {
	d.cursor.Rewind(seq)
	d.readAt = time.Now()
}

// startOver forgets all that rests on seqs only rising.
func (d *dispatcher) startOver() {
	d.cursor, d.probeAt = outboxdb.Cursor{}, time.Now()
	clear(d.blocked)
	for key := range d.trimmed {
		d.trimmed[key] = 1
	}
	for e := range d.window.entries {
		e.from = 1
	}
}
