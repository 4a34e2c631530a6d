package outbox

import (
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
	d.skew = found.Now.Sub(now)
	if d.cursor.Behind() {
		d.readAt, d.ahead.frontAt, interval = earliest(d.readAt, now), now, min(interval, busyProbeInterval)
	}
	d.probeAt = earliest(now.Add(interval), d.heldPace.polled(false, interval))
	d.retries.at = earliest(d.retries.at, found.HeldAt)
	if !found.OutageAt.IsZero() {
		d.outageDue(found.OutageAt)
	}
	return d.membership.recount(ctx, found.Relays)
}

// room returns how much may be read in order.
func (d *dispatcher) room() load {
	_, heaviest := d.pool.heaviest()
	return d.window.room(heaviest)
}

// fill runs the reads that are due. They share the room equally, so that
// neither retries nor new messages can starve the other.
func (d *dispatcher) fill(ctx context.Context) error {
	now := time.Now()
	d.makeRoom(now, due(earliest(d.readAt, d.retries.at, d.outages.at), now) && d.room() == load{})
	room, now := d.room(), time.Now()
	if room == (load{}) {
		if due(d.readAt, now) {
			d.ahead.behind = earliest(d.ahead.behind, now)
		}
		return d.readOthersHeld(ctx)
	}
	reads := make([]func(context.Context, load) error, 0, 3)
	if due(d.readAt, now) {
		reads = append(reads, d.readOutbox)
	}
	if due(d.retries.at, now) {
		reads = append(reads, d.readRetries)
	}
	if due(d.outages.at, now) {
		reads = append(reads, d.readOutages)
	}
	for _, read := range reads {
		// At most half the window, so that one half is published while the other is read.
		if err := read(ctx, load{max(min(room.rows, windowRows/2)/len(reads), 1), max(min(room.bytes, windowBytes/2)/len(reads), 1)}); err != nil {
			return err
		}
	}
	return nil
}

// readOutbox reads the rows above the floor that are not yet in memory.
func (d *dispatcher) readOutbox(ctx context.Context, room load) error {
	var entries []*entry
	began := time.Now()
	page := outboxdb.Page{Shards: d.reading, Rows: room.rows, Bytes: room.bytes, Skip: d.window.seqs(false, d.cursor.Floor())}
	all, err := d.table.Read(ctx, &d.cursor, page, slices.Collect(maps.Keys(d.trimmed)), func(r *outboxdb.Row) {
		entries = append(entries, d.newEntry(r))
	})
	if err != nil {
		return err
	}
	d.admit(entries)

	now := time.Now()
	d.readTook = max(d.readTook, now.Sub(began))
	d.readAt = d.readPace.polled(len(entries) > 0, d.cfg.PollInterval)
	if all {
		d.ahead = lookahead{}
	} else {
		d.readAt, d.ahead.moved, d.ahead.behind = now, now, earliest(d.ahead.behind, now)
	}
	return nil
}

func (d *dispatcher) newEntry(r *outboxdb.Row) *entry {
	return &entry{Row: *r, from: min(r.Seq, d.cursor.Settled()+1)}
}

// admit gives rows of the outbox to the pool.
func (d *dispatcher) admit(entries []*entry) {
	for _, e := range entries {
		d.window.add(e)
	}
	d.pool.add(entries)
	if len(entries) > 0 {
		d.probeAt = earliest(d.probeAt, time.Now().Add(busyProbeInterval))
	}
}

// rewind has the rows from seq on read again, for the sake of key's.
func (d *dispatcher) rewind(seq int64, key string) {
	d.cursor.Rewind(seq)
	d.ahead.putBack(key)
	d.readAt = time.Now()
}

// rewindAll has every row read again.
func (d *dispatcher) rewindAll() {
	d.rewind(1, "")
	d.ahead.restart()
}

// startOver forgets all that rests on seqs only rising.
func (d *dispatcher) startOver() {
	d.cursor, d.probeAt = outboxdb.Cursor{}, time.Now()
	d.ahead.restart()
	clear(d.blocked)
	for key := range d.trimmed {
		d.trimmed[key] = 1
	}
	for _, e := range d.window.fresh {
		e.from = 1
	}
}
