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

	// handoverInterval is how often shards are asked for while relays are
	// passing them around.
	handoverInterval = 100 * time.Millisecond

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
	window  window

	unsettled []*entry         // collected from the pool, and still to be written
	trimmed   map[string]int64 // keys left out of reads, and the seq to read them from
	blocked   map[string]int64 // some of the keys that it has blocked, and the same
	crowded   time.Time        // since when a read has waited for room
	readTook  time.Duration    // the longest read since a trim
	timeout   time.Duration    // of one step

	// When each job is next due. The zero time is never.
	takeAt, probeAt, readAt, heldAt, outageAt, sweepAt, unblockAt time.Time

	outageRest, outageLogged time.Time

	readPace pacer
	heldPace pacer
}

func newDispatcher(r *Relay, membership *membership, pool *pool, fresh, held *storage.Watcher) *dispatcher {
	return &dispatcher{
		Relay: r, membership: membership, pool: pool, fresh: fresh, held: held,
		window: window{entries: map[*entry]struct{}{}}, trimmed: map[string]int64{}, blocked: map[string]int64{},
		timeout: statementTimeout, takeAt: time.Now(),
	}
}

// run returns when ctx ends or the membership is lost, with no call in flight. A lease
// in doubt starts no call, but cuts none short: a slow handler may be the very
// thing that kept the renewal from a connection.
func (d *dispatcher) run(ctx context.Context) error {
	defer d.drain(ctx)
	for {
		if d.serve(ctx); ctx.Err() != nil {
			return nil
		}
		if err := d.membership.resume(ctx); err != nil {
			if errors.Is(err, lease.ErrLost) {
				d.pool.cancel() // their messages are another relay's now
			}
			return err
		}
	}
}

// serve works until ctx ends or the lease is in doubt.
func (d *dispatcher) serve(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.membership.lease.Load().Context(), cancel)()
	timer := time.NewTimer(0)
	defer timer.Stop()

	d.sweepAt = time.Now()
	for failures := 0; ctx.Err() == nil; {
		began := time.Now()
		switch err := d.step(ctx); {
		case errors.Is(err, lease.ErrLost):
			return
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
}

// step does each job that is due.
func (d *dispatcher) step(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	now := time.Now()
	d.pool.add(nil) // workers stop while a lease is in doubt
	if due(d.sweepAt, now) {
		d.startOver()
		d.sweepAt = now.Add(sweepInterval)
	}
	if due(d.pool.settleAt(), now) || len(d.unsettled) > 0 {
		if err := d.settle(ctx); err != nil {
			return err
		}
	}
	if due(d.takeAt, now) {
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
	return d.fill(ctx)
}

// wait returns when a job may be due.
func (d *dispatcher) wait(ctx context.Context, timer *time.Timer) {
	next := earliest(d.pool.settleAt(), d.takeAt, d.probeAt, d.sweepAt, d.unblockAt)
	if rows, _ := d.window.room(); rows > 0 {
		next = earliest(next, d.readAt, d.heldAt, d.outageAt)
	}
	timer.Reset(time.Until(next))
	select {
	case <-d.fresh.C():
		d.readAt = earliest(d.readAt, d.readPace.woken())
	case <-d.held.C():
		d.heldPace = pacer{gap: heldPollGap}
		d.probeAt = earliest(d.probeAt, time.Now().Add(heldPollGap))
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

// take moves this relay's shards towards its share. It keeps a shard until the
// calls for it have ended and are recorded, so a handover repeats no message.
func (d *dispatcher) take(ctx context.Context) error {
	share := d.membership.share.Load()
	// Stop reading first: if the reply is lost, the shards may be gone.
	d.reading &= share
	d.forget(d.pool.revoke(share))
	d.fresh.SetSole(false)
	d.held.SetSole(false)
	owned, err := d.membership.take(ctx, share|d.window.shards())
	if err != nil {
		return err
	}
	now := time.Now()
	if owned&share&^d.reading != 0 {
		d.cursor.Rewind(1)
		d.probeAt, d.readAt = now, now
		if d.cfg.ReleaseParkedKeys {
			d.unblockAt = now
		}
	}
	d.reading, d.takeAt = owned&share, time.Time{}
	if owned != share {
		d.takeAt = now.Add(handoverInterval)
	}
	d.fresh.SetSole(d.reading == allShards)
	d.held.SetSole(d.reading == allShards)
	return nil
}

// drain waits for the calls in flight, records them and gives up the membership.
func (d *dispatcher) drain(ctx context.Context) {
	defer d.pool.cancel()
	d.fresh.SetSole(false)
	d.held.SetSole(false)
	idle := d.pool.stop()
	tick := time.NewTicker(handoverInterval)
	defer tick.Stop()
	var err error
	for waiting := true; waiting; {
		select {
		case <-idle:
			waiting = false
		case <-tick.C:
		}
		try, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		err = d.settle(try)
		cancel()
	}
	if err != nil {
		d.core.Log.WarnContext(ctx, "outbox: some deliveries were not recorded, and will be repeated", "count", len(d.unsettled), "error", err)
	}
	d.membership.leave(ctx)
}
