package outbox

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// heldReader reads one kind of held row: those that met an outage, or the others.
type heldReader struct {
	outage bool
	at     time.Time // when a row is due

	// Rows are read as they fell due, so one topic's backlog could delay the rest. The
	// topics of a full page are therefore skipped until the others have been read.
	skip     []string
	skipTook time.Duration

	// Reading past a topic is slow. These are when skip may be used again, and when
	// to look for other topics' rows while one is out of room.
	skipAt, othersAt time.Time
}

// afterRest returns when a read that took so long may be repeated.
func afterRest(took time.Duration) time.Time {
	return time.Now().Add(max(busyProbeInterval, 4*took))
}

// readRetries acts on the held rows that are due, apart from those that met an outage.
func (d *dispatcher) readRetries(ctx context.Context, room load) error {
	more, err := d.readHeld(ctx, &d.retries, room, nil)
	if err == nil && !more {
		d.retries.at = time.Time{}
	}
	return err
}

// readOutages tries one batch of the messages that found their destination down, and
// a few of each other topic's, and then rests until one gets through. So an outage
// costs each message one try and the relay one batch a second, however long the
// backlog, and whatever else can be delivered is not kept waiting.
func (d *dispatcher) readOutages(ctx context.Context, room load) error {
	_, err := d.readHeld(ctx, &d.outages, room, nil)
	if err == nil && len(d.outages.skip) == 0 {
		d.outages.at, d.outageRest = time.Time{}, time.Now().Add(d.outagePause())
	}
	return err
}

func (d *dispatcher) outagePause() time.Duration { return min(d.cfg.Backoff.Delay(1), time.Second) }

// outageDue notes when a message that met an outage may be tried again.
func (d *dispatcher) outageDue(at time.Time) {
	d.outages.at = earliest(d.outages.at, latest(at, d.outageRest))
}

// othersDue returns when readOthersHeld has something to do for r, or zero.
func (r *heldReader) othersDue() time.Time {
	if r.at.IsZero() {
		return r.at
	}
	return latest(r.at, r.othersAt)
}

// readOthersHeld reads the due rows of the topics that have room, while some topic has none.
func (d *dispatcher) readOthersHeld(ctx context.Context) error {
	for _, r := range []*heldReader{&d.retries, &d.outages} {
		began := time.Now()
		if !due(r.othersDue(), began) {
			continue
		}
		var full []string
		room := d.window.roomAhead(load{})
		for name, has := range d.pool.loads() {
			if own := d.window.roomAhead(has); own == (load{}) {
				full = append(full, name)
			} else {
				room = load{min(room.rows, own.rows), min(room.bytes, own.bytes)}
			}
		}
		more := false
		if room != (load{}) {
			var err error
			if more, err = d.readHeld(ctx, r, room, full); err != nil {
				return err
			}
		}
		switch {
		case r.outage && len(r.skip) == 0:
			r.othersAt = latest(afterRest(time.Since(began)), time.Now().Add(d.outagePause()))
		case !more:
			r.othersAt = afterRest(time.Since(began))
		}
	}
	return nil
}

// readHeld acts on due rows outside the full topics. It reports whether more may be waiting.
func (d *dispatcher) readHeld(ctx context.Context, r *heldReader, room load, full []string) (more bool, err error) {
	if r.outage && len(r.skip) > 0 {
		room.rows = min(room.rows, 64) // enough to learn whether a topic is back
	}
	var entries []*entry
	began := time.Now()
	page := outboxdb.Page{Shards: d.reading, Rows: room.rows, Bytes: room.bytes, Skip: d.window.seqs(true, 0)}
	all, err := d.table.ReadHeld(ctx, page, r.outage, slices.Concat(full, r.skip), func(row *outboxdb.Row) {
		entries = append(entries, &entry{Row: *row, outage: r.outage})
	})
	if err != nil {
		return false, err
	}
	skipped := r.rotate(entries, all, began)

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
	return moved && !all || skipped, err
}

// rotate updates r.skip after a read, and reports whether topics were skipped that
// are now to be read again.
func (r *heldReader) rotate(page []*entry, all bool, began time.Time) bool {
	const mostSkipped = 4096
	if len(r.skip) > 0 {
		r.skipTook += time.Since(began)
	}
	switch {
	case len(r.skip) > 0 && (all || len(r.skip) >= mostSkipped):
		r.skip, r.skipAt, r.skipTook = nil, afterRest(r.skipTook), 0
		return true
	case !all && began.After(r.skipAt):
		for _, e := range page {
			r.skip = append(r.skip, e.Message.Topic)
		}
		slices.Sort(r.skip)
		r.skip = slices.Compact(r.skip)
	}
	return false
}

// promote moves delayed messages that have fallen due to the end of the outbox.
func (d *dispatcher) promote(ctx context.Context, seqs []int64) (promoted int64, err error) {
	if len(seqs) == 0 {
		return 0, nil
	}
	promoted, err = d.table.Promote(ctx, d.membership.owner, seqs)
	d.readAt, d.ahead.frontAt = time.Now(), time.Now()
	return promoted, err
}

// unblock applies ReleaseParkedKeys to some of the messages that were parked without it.
func (d *dispatcher) unblock(ctx context.Context) error {
	const batch = 1000
	released, err := d.table.Unblock(ctx, d.membership.owner, d.reading, batch)
	if err != nil {
		return err
	}
	if released > 0 {
		d.rewindAll()
	}
	if released < batch {
		d.unblockAt = time.Time{}
	}
	return nil
}

// unblockBy has unblock called by then, if it is wanted.
func (d *dispatcher) unblockBy(at time.Time) {
	if d.cfg.ReleaseParkedKeys {
		d.unblockAt = earliest(d.unblockAt, at)
	}
}
