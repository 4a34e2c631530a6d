package outbox

import (
	"context"
	"errors"
	"time"
)

// A slow call is set aside so that its shard can go to another relay. Its message is
// held, and holds back its key, under a lease that this relay renews while the call
// runs. The call's own outcome then comes as a late one.

var errInFlight = errors.New("a call to the publisher was still running when its relay handed over")

// asideTime is that lease. The dispatcher renews it between its other jobs, so it is never short.
func (r *Relay) asideTime() time.Duration { return max(r.cfg.LeaseTime, 5*time.Second) }

// setAside sets aside the slow calls outside these shards, and returns a stand-in to settle for each.
func (p *pool) setAside(shards int64) (standIns []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for w := range p.workers {
		if e := w.entry; e != nil && !w.aside && shards>>e.Shard&1 == 0 && time.Since(w.began) >= handoverPatience {
			standIn := &entry{Row: e.Row, from: 1}
			if standIn.putOff(errInFlight); !w.deadline.IsZero() {
				standIn.verdict.Delay = p.relay.asideTime()
			}
			w.aside, standIns = true, append(standIns, standIn)
			p.queues.remove(w.queue)
		}
	}
	return standIns
}

// aside returns the seqs of the calls that are set aside, and whether there are no others.
func (p *pool) aside() (seqs []int64, all bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	all = true
	for w := range p.workers {
		if w.aside && !w.deadline.IsZero() {
			seqs = append(seqs, w.entry.Seq)
		}
		all = all && (w.entry == nil || w.aside)
	}
	return seqs, all
}

// keepAside renews their leases, if that is due.
func (d *dispatcher) keepAside(ctx context.Context) error {
	now := time.Now()
	if now.Before(d.asideAt) {
		return nil
	}
	if seqs, _ := d.pool.aside(); len(seqs) > 0 {
		if err := d.table.Prolong(ctx, seqs, errInFlight.Error(), d.asideTime()); err != nil {
			return err
		}
	}
	d.asideAt = now.Add(time.Second)
	return nil
}
