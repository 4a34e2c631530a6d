package outbox

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// statementTimeout gets a relay off a connection that has gone silent.
	statementTimeout = 15 * time.Second

	// sweepInterval is how often the cursor starts afresh, in case a restore
	// or a failover has taken the table back in time.
	sweepInterval = time.Minute

	// heldPollGap lets a stream of delayed messages share one probe.
	heldPollGap = 10 * time.Millisecond
)

// dispatcher moves rows between the database and the pool, for as long as it has
// its membership. It is one goroutine, so a read never races the write that blocks or
// unblocks a key, and that is what keeps a key's order.
type dispatcher struct {
	*Relay
	membership  *membership
	pool        *pool
	fresh, held *storage.Watcher

	reading int64 // the shards that this relay owns and is not giving up
	cursor  outboxdb.Cursor
	ahead   lookahead
	window  window

	retries, outages heldReader

	unsettled, late []*entry // collected from the pool, and still to be written
	settling        loop.Round

	trimmed  map[string]int64 // keys left out of reads, and the seq to read them from
	blocked  map[string]int64 // some of the keys that it has blocked, and the same
	crowded  time.Time        // since when a read has waited for room
	readTook time.Duration    // the longest read since a trim
	timeout  time.Duration    // of one step
	skew     time.Duration    // of the database's clock from this one
	evicted  bool             // it has found a dead relay, and has yet to tell the others
	cutOff   cutOff

	// When each job is next due. The zero time is never.
	takeAt, probeAt, readAt, sweepAt, unblockAt, overdueAt, asideAt time.Time

	outageRest, outageLogged time.Time

	readPace pacer
	heldPace pacer
}

func newDispatcher(r *Relay, membership *membership, pool *pool, fresh, held *storage.Watcher) *dispatcher {
	now := time.Now()
	return &dispatcher{
		Relay: r, membership: membership, pool: pool, fresh: fresh, held: held,
		window: newWindow(), outages: heldReader{outage: true}, trimmed: map[string]int64{}, blocked: map[string]int64{},
		timeout: statementTimeout, takeAt: now, overdueAt: now,
	}
}

// run returns when ctx ends or the membership is lost. A lease in doubt starts no
// call, but cuts none short.
func (d *dispatcher) run(ctx context.Context) error {
	defer d.drain(ctx)
	for {
		resume := d.membership.resume
		if errors.Is(d.serve(ctx), errCutOff) {
			resume = d.stayAway
		}
		if ctx.Err() != nil {
			return nil
		}
		if err := resume(ctx); err != nil || ctx.Err() != nil {
			if errors.Is(err, lease.ErrLost) {
				d.pool.cancel() // their messages are another relay's now
			}
			return err
		}
	}
}

// serve works until ctx ends, the lease is in doubt, or this relay has given up its shards.
func (d *dispatcher) serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.membership.lease.Load().Context(), cancel)()
	timer := time.NewTimer(0)
	defer timer.Stop()

	d.sweepAt = time.Now()
	for failures := 0; ctx.Err() == nil; {
		if d.membership.ttl.needless() {
			return nil // to renew it anew
		}
		began := time.Now()
		switch err := d.step(ctx); {
		case errors.Is(err, lease.ErrLost), errors.Is(err, errCutOff):
			return err
		case err == nil:
			// Reading past millions of blocked rows is slow, and a sweep does it again.
			took := time.Since(began)
			failures, d.timeout = 0, max(statementTimeout, 2*took)
			if took > time.Second {
				d.sweepAt = latest(d.sweepAt, began.Add(100*took))
			}
			d.wait(ctx, timer)
		case ctx.Err() == nil:
			failures++
			d.core.Log.WarnContext(ctx, "outbox: the relay cannot reach its tables, and will try again", "error", err)
			if d.sweepAt = time.Now(); time.Since(began) >= d.timeout {
				d.timeout *= 2
			}
			loop.Sleep(ctx, retryDelay(failures))
		}
	}
	return nil
}

// step does each job that is due.
func (d *dispatcher) step(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	now := time.Now()
	d.pool.add(nil) // workers stop while a lease is in doubt
	if due(d.sweepAt, now) {
		d.startOver()
		d.unblockBy(now)
		d.sweepAt = now.Add(sweepInterval)
	}
	if due(d.overdueAt, now) {
		d.pool.reportOverdue(false)
		d.overdueAt = now.Add(loop.Overdue / 2)
	}
	if due(d.pool.settleAt(), now) || len(d.unsettled)+len(d.late) > 0 {
		if err := d.settle(ctx); err != nil {
			return err
		}
	}
	if err := d.keepAside(ctx); err != nil {
		return err
	}
	if d.considerLeaving(now); due(d.takeAt, now) {
		if err := d.take(ctx); err != nil {
			return err
		}
	}
	if due(d.unblockAt, now) {
		if err := d.unblock(ctx); err != nil {
			return err
		}
	}
	// Starting over makes it due, at a time later than now.
	if due(d.probeAt, time.Now()) {
		if err := d.probe(ctx); err != nil {
			return err
		}
	}
	if err := d.fill(ctx); err != nil {
		return err
	}
	return d.lookAhead(ctx)
}

// wait returns when a job may be due.
func (d *dispatcher) wait(ctx context.Context, timer *time.Timer) {
	heaviest, most := d.pool.heaviest()
	next := earliest(d.pool.settleAt(), d.takeAt, d.probeAt, d.sweepAt, d.unblockAt, d.overdueAt, d.ahead.dueAt(heaviest))
	switch {
	case len(d.unsettled) > 0:
		next = time.Now()
	case d.window.room(most) != load{}:
		next = earliest(next, d.readAt, d.retries.at, d.outages.at)
	case d.ahead.behind.IsZero():
		next = earliest(next, d.readAt)
		fallthrough
	default:
		next = earliest(next, d.retries.othersDue(), d.outages.othersDue())
	}
	timer.Reset(time.Until(next))
	select {
	case <-d.fresh.C():
		d.readAt = earliest(d.readAt, d.readPace.woken())
		d.ahead.frontAt = earliest(d.ahead.frontAt, d.ahead.pace.woken())
	case <-d.held.C():
		d.heldPace = pacer{gap: heldPollGap}
		d.probeAt = earliest(d.probeAt, time.Now().Add(heldPollGap))
		d.unblockBy(time.Now().Add(time.Second)) // an operator may have parked a message
	case <-d.membership.changed:
		d.takeAt = time.Now()
	case <-d.pool.changed:
	case <-timer.C:
	case <-ctx.Done():
	}
}

func due(at, now time.Time) bool { return !at.IsZero() && !at.After(now) }

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
