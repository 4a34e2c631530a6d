package outbox

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage"
)

// busyProbeInterval is how often a busy relay tries to raise its floor.
const busyProbeInterval = 100 * time.Millisecond

// probe is an idle relay's one query. It learns whether there is anything to
// read, how far the floor may rise, and when the next held row is due.
func (p *pump) probe(ctx context.Context) error {
	var (
		top, drawn          int64
		writers             string
		held, outage, clock time.Time
	)
	c := &p.cursor
	stmts := []storage.Statement{p.core.UseIndexes(), {
		SQL:  p.sql.probe,
		Args: []any{p.reading, c.highest, c.settled, p.window.seqs(true, 0)},
		Row:  storage.Into(&top, &writers, &drawn, storage.Time(&held), storage.Time(&outage), storage.Time(&clock)),
	}}
	if c.floor == c.highest {
		stmts = stmts[1:]
		stmts[0].SQL = p.sql.idleProbe
	}
	if err := p.core.Query(ctx, stmts...); err != nil {
		return err
	}
	if drawn < c.drawn {
		p.core.Log.WarnContext(ctx, "outbox: the sequence went back, so the relay reads from the start", "from", c.drawn, "to", drawn)
		p.startOver()
		return nil
	}
	if c.drawn == 0 && drawn > 0 && top > drawn {
		p.core.Log.ErrorContext(ctx, "outbox: the sequence is behind the table, so keys can lose their order: set it past the highest seq",
			"sequence", drawn, "highest", top)
	}
	c.probed(top, drawn, strings.Fields(writers))

	now, interval := time.Now(), p.cfg.PollInterval
	if c.floor < c.highest {
		p.readAt, interval = earliest(p.readAt, now), min(interval, busyProbeInterval)
	}
	p.probeAt = earliest(now.Add(interval), p.heldLook.looked(false, interval))
	if !held.IsZero() {
		p.heldAt = earliest(p.heldAt, now.Add(held.Sub(clock)))
	}
	if !outage.IsZero() {
		p.outageDue(now.Add(outage.Sub(clock)))
	}
	return nil
}

// fill runs the reads that are due. They share the room equally, so that
// neither retries nor new messages can starve the other.
func (p *pump) fill(ctx context.Context) error {
	now := time.Now()
	p.makeRoom(now, due(earliest(p.readAt, p.heldAt, p.outageAt), now))
	rows, bytes := p.window.room()
	if rows == 0 {
		return nil
	}
	now = time.Now()
	reads := make([]func(context.Context, int, int) error, 0, 3)
	if due(p.readAt, now) {
		reads = append(reads, p.readOutbox)
	}
	if due(p.heldAt, now) {
		reads = append(reads, p.readRetries)
	}
	if due(p.outageAt, now) {
		reads = append(reads, p.readOutages)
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
func (p *pump) readOutbox(ctx context.Context, rows, bytes int) error {
	began, floor := time.Now(), p.cursor.floor
	entries, all, err := p.read(ctx, rows, bytes, false, storage.Statement{
		SQL:  p.sql.readOutbox,
		Args: []any{p.reading, floor, rows, bytes, p.window.seqs(false, floor), slices.AppendSeq([]string{}, maps.Keys(p.trimmed))},
	})
	if err != nil {
		return err
	}
	var last int64
	for _, e := range entries {
		p.window.add(e)
		e.from, last = min(e.seq, p.cursor.settled+1), e.seq
	}
	p.lanes.add(entries)
	p.cursor.read(last, all)

	now := time.Now()
	p.readTook = max(p.readTook, now.Sub(began))
	p.readAt = p.lookOut.looked(len(entries) > 0, p.cfg.PollInterval)
	if !all {
		p.readAt = now
	}
	if len(entries) > 0 {
		p.probeAt = earliest(p.probeAt, now.Add(busyProbeInterval))
	}
	return nil
}

// read runs a query that is bounded by rows and bytes, and reports whether it
// found all there was.
func (p *pump) read(ctx context.Context, rows, bytes int, held bool, query storage.Statement) (entries []*entry, all bool, err error) {
	var e entry
	scan := e.scanner()
	if held {
		scan = e.scanner(&e.state, &e.attempts)
	}
	query.Row = func(row storage.Row) error {
		err := scan(row)
		entries, bytes = append(entries, new(e)), bytes-e.size
		return err
	}
	err = p.core.Query(ctx, p.core.UseIndexes(), query)
	return entries, len(entries) < rows && bytes > 0, err
}

// makeRoom keeps a few slow keys from filling the window and starving the rest.
// Their later rows are forgotten and left out of reads until they catch up.
func (p *pump) makeRoom(now time.Time, wanted bool) {
	if len(p.trimmed) > 0 {
		for _, key := range p.lanes.recovered(p.trimmed) {
			p.rewind(p.trimmed[key])
			delete(p.trimmed, key)
		}
	}
	if rows, _ := p.window.room(); rows > 0 || !wanted {
		p.crowded = time.Time{}
		return
	}
	p.crowded = earliest(p.crowded, now)
	// Reading past a long queue is slow, so do it for a tenth of the time at most.
	patience := min(max(busyProbeInterval, 10*p.readTook), 5*time.Second)
	if now.Sub(p.crowded) < patience {
		return
	}
	for _, e := range p.lanes.trim(now, patience) {
		p.window.remove(e)
		if key := e.message.Key; !e.held() {
			// From the floor, since a lower seq of this key may yet commit.
			p.trimmed[key] = min(cmp.Or(p.trimmed[key], e.seq), e.seq, p.cursor.floor+1)
		}
		p.readTook = 0
	}
}

// rewind has the rows from seq on read again.
func (p *pump) rewind(seq int64) {
	p.cursor.rewind(seq)
	p.readAt = time.Now()
}

// startOver forgets all that rests on seqs only rising.
func (p *pump) startOver() {
	p.cursor, p.probeAt = cursor{}, time.Now()
	clear(p.blocked)
	for key := range p.trimmed {
		p.trimmed[key] = 1
	}
	for e := range p.window.entries {
		e.from = 1
	}
}
