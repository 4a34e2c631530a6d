package outbox

import (
	"cmp"
	"time"
)

// makeRoom keeps a few slow keys from filling their topic's room and starving its
// other keys. Their later rows are forgotten and left out of reads until they catch up.
func (d *dispatcher) makeRoom(now time.Time, crowded bool) {
	if len(d.trimmed) > 0 {
		for _, key := range d.pool.recovered(d.trimmed) {
			d.rewind(d.trimmed[key], key)
			delete(d.trimmed, key)
		}
	}
	if !crowded {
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

// trim takes entries off the queues that hog the window, or have been stuck in one
// call for patience, where their topic has nothing else for its workers to do.
func (p *pool) trim(now time.Time, patience time.Duration) (removed []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for w := range p.workers {
		q := w.queue
		if q == nil || len(w.topic.ready) > 0 {
			continue
		}
		fits := q.fit(load{windowRows / 8, windowBytes / 8})
		if fits.rows == len(q.entries) && now.Sub(w.began) < patience {
			continue
		}
		calls := w.topic.running
		if keep := q.fit(load{windowRows / 4 / calls, min(fits.bytes, windowBytes/4/calls)}).rows; keep < len(q.entries) {
			removed, q.trimmed = append(removed, q.cut(keep)...), true
		}
	}
	return removed
}

// fit returns the load of as many of the queue's first entries as fit the bounds.
func (q *keyQueue) fit(most load) (l load) {
	for l.rows < min(len(q.entries), most.rows) && l.bytes+q.entries[l.rows].Size <= most.bytes {
		l = l.plus(q.entries[l.rows].load())
	}
	return l
}

// recovered returns which of the trimmed keys should be read again: none until
// one of them has run dry, and then all that are moving, so that they share the
// window instead of filling it one after another.
func (p *pool) recovered(trimmed map[string]int64) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	var moving []string
	dry := false
	for key := range trimmed {
		if q := p.queues.byKey[key]; q == nil || !q.trimmed {
			moving, dry = append(moving, key), dry || q == nil
		}
	}
	if !dry {
		return nil
	}
	return moving
}
