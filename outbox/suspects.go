package outbox

import (
	"context"
	"errors"
	"time"
)

// suspicion is how long after a crash the messages that it may have interrupted are
// tried as suspects. They are the first that their new relay reads.
const suspicion = 10 * time.Second

// A suspect's call that takes slowCall extends that time, since the messages that wait
// for it have had no chance. Beside such a call, a note costs little.
const slowCall = 500 * time.Millisecond

// suspects is the messages that may have killed a relay's process.
type suspects struct {
	noted map[string]bool // by id

	// Those in these shards that are older than the crash are suspects too, for a while.
	shards       int64
	crash, until time.Time
}

func (s *suspects) include(e *entry, now time.Time) bool {
	return s.noted[e.Message.ID] || s.shards>>e.Shard&1 == 1 && now.Before(s.until) && !e.Message.CreatedAt.After(s.crash)
}

// tried notes that a suspect's try has ended.
func (s *suspects) tried(began, now time.Time) {
	if now.Sub(began) >= slowCall {
		s.until = latest(s.until, now.Add(suspicion/2))
	}
}

// findSuspects tells the other relays of a crash that this one has found, and learns
// what is suspect in the shards that it has gained.
func (d *dispatcher) findSuspects(ctx context.Context, gained int64) error {
	if d.evicted {
		if err := d.notes.NoteCrash(ctx, suspicion); err != nil {
			return err
		}
		d.evicted = false
	}
	if gained == 0 {
		return nil
	}
	noted, crashed, err := d.notes.Read(ctx)
	if err != nil {
		return err
	}
	found := suspects{noted: noted}
	if crashed {
		clock, err := d.core.ReadClock(ctx)
		if err != nil {
			return err
		}
		found.shards, found.crash, found.until = gained, clock.Now, time.Now().Add(suspicion)
	}
	d.pool.suspect(found)
	return nil
}

func (p *pool) suspect(found suspects) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old := p.suspects; time.Now().Before(old.until) {
		found.shards, found.crash, found.until = found.shards|old.shards, latest(found.crash, old.crash), latest(found.until, old.until)
	}
	p.suspects = found
}

var errNotBegun = errors.New("its relay stopped before its turn came")

// try is publish for a suspect.
func (p *pool) try(w *worker) {
	e := w.entry
	trial, err := p.relay.notes.Court().Begin(p.open, "topic:"+e.Message.Topic, e.Message.ID)
	if err != nil {
		e.putOff(err)
		e.verdict.Delay = retryDelay(2)
		return
	}
	call := p.beginSuspect(w)
	if call != nil && trial.Verdict != nil {
		e.trial = trial
	} else {
		defer trial.End(p.ctx)
	}
	if call == nil {
		e.putOff(errNotBegun)
		return
	}
	p.relay.publish(trial.Context(call), e, trial.Verdict)
}

// beginSuspect returns the context for w's call, or nil if that may no longer begin.
func (p *pool) beginSuspect(w *worker) context.Context {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.aside || p.open.Err() != nil || !p.allowed() {
		return nil
	}
	delete(p.suspects.noted, w.entry.Message.ID)
	return p.callContext(w, time.Now())
}
