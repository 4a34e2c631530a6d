package outbox

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/storage"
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

	// heldLookGap lets a stream of delayed messages share one probe.
	heldLookGap = 10 * time.Millisecond
)

// pump moves rows between the database and the lanes, for as long as it has
// its seat. It is one goroutine, so a read never races the write that blocks or
// unblocks a key, and that is what keeps a key's order.
type pump struct {
	*Relay
	seat        *seat
	lanes       *lanes
	fresh, held *storage.Watcher

	reading int64 // the shards that this relay owns and is not giving up
	cursor  cursor
	window  window

	unsettled []*entry         // collected from the lanes, and still to be written
	trimmed   map[string]int64 // keys left out of reads, and the seq to read them from
	blocked   map[string]int64 // some of the keys that it has blocked, and the same
	crowded   time.Time        // since when a read has waited for room
	readTook  time.Duration    // the longest read since a trim
	timeout   time.Duration    // of one step

	// When each job is next due. The zero time is never.
	takeAt, probeAt, readAt, heldAt, outageAt, sweepAt, unblockAt time.Time

	outageRest, outageLogged time.Time

	lookOut  lookOut
	heldLook lookOut
}

func newPump(r *Relay, seat *seat, lanes *lanes, fresh, held *storage.Watcher) *pump {
	return &pump{
		Relay: r, seat: seat, lanes: lanes, fresh: fresh, held: held,
		window: window{entries: map[*entry]struct{}{}}, trimmed: map[string]int64{}, blocked: map[string]int64{},
		timeout: statementTimeout, takeAt: time.Now(),
	}
}

// run returns when ctx ends or the seat is lost, with no call in flight. A lease
// in doubt starts no call, but cuts none short: a slow handler may be the very
// thing that kept the renewal from a connection.
func (p *pump) run(ctx context.Context) error {
	defer p.drain(ctx)
	for {
		if p.serve(ctx); ctx.Err() != nil {
			return nil
		}
		if err := p.seat.resume(ctx); err != nil {
			if errors.Is(err, lease.ErrLost) {
				p.lanes.cancel() // their messages are another relay's now
			}
			return err
		}
	}
}

// serve works until ctx ends or the lease is in doubt.
func (p *pump) serve(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.seat.lease.Load().Context(), cancel)()
	timer := time.NewTimer(0)
	defer timer.Stop()

	p.sweepAt = time.Now()
	for failures := 0; ctx.Err() == nil; {
		began := time.Now()
		switch err := p.step(ctx); {
		case errors.Is(err, lease.ErrLost):
			return
		case err == nil:
			// Reading past millions of blocked rows is slow, and a sweep does it again.
			took := time.Since(began)
			failures, p.timeout = 0, max(statementTimeout, 2*took)
			if took > time.Second {
				p.sweepAt = latest(p.sweepAt, began.Add(100*took))
			}
			p.wait(ctx, timer)
		case ctx.Err() == nil:
			failures++
			p.core.Log.WarnContext(ctx, "outbox: the relay cannot reach its tables, and will try again", "error", err)
			if p.sweepAt = time.Now(); time.Since(began) >= p.timeout {
				p.timeout *= 2
			}
			loop.Sleep(ctx, retryDelay(failures))
		}
	}
}

// step does each job that is due.
func (p *pump) step(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	now := time.Now()
	p.lanes.add(nil) // workers stop while a lease is in doubt
	if due(p.sweepAt, now) {
		p.startOver()
		p.sweepAt = now.Add(sweepInterval)
	}
	if due(p.lanes.settleAt(), now) || len(p.unsettled) > 0 {
		if err := p.settle(ctx); err != nil {
			return err
		}
	}
	if due(p.takeAt, now) {
		if err := p.take(ctx); err != nil {
			return err
		}
	}
	if due(p.unblockAt, now) {
		if err := p.unblock(ctx); err != nil {
			return err
		}
	}
	// Starting over makes it due, at a time later than now.
	if due(p.probeAt, time.Now()) {
		if err := p.probe(ctx); err != nil {
			return err
		}
	}
	return p.fill(ctx)
}

// wait returns when a job may be due.
func (p *pump) wait(ctx context.Context, timer *time.Timer) {
	next := earliest(p.lanes.settleAt(), p.takeAt, p.probeAt, p.sweepAt, p.unblockAt)
	if rows, _ := p.window.room(); rows > 0 {
		next = earliest(next, p.readAt, p.heldAt, p.outageAt)
	}
	timer.Reset(time.Until(next))
	select {
	case <-p.fresh.C():
		p.readAt = earliest(p.readAt, p.lookOut.woken())
	case <-p.held.C():
		p.heldLook = lookOut{gap: heldLookGap}
		p.probeAt = earliest(p.probeAt, time.Now().Add(heldLookGap))
	case <-p.seat.changed:
		p.takeAt = time.Now()
	case <-p.lanes.changed:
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
func (p *pump) take(ctx context.Context) error {
	share := p.seat.share.Load()
	// Stop reading first: if the reply is lost, the shards may be gone.
	p.reading &= share
	p.forget(p.lanes.shed(share))
	p.fresh.SetSole(false)
	p.held.SetSole(false)
	owned, err := p.seat.take(ctx, share|p.window.shards())
	if err != nil {
		return err
	}
	now := time.Now()
	if owned&share&^p.reading != 0 {
		p.cursor.rewind(1)
		p.probeAt, p.readAt = now, now
		if p.cfg.ReleaseParkedKeys {
			p.unblockAt = now
		}
	}
	p.reading, p.takeAt = owned&share, time.Time{}
	if owned != share {
		p.takeAt = now.Add(handoverInterval)
	}
	p.fresh.SetSole(p.reading == allShards)
	p.held.SetSole(p.reading == allShards)
	return nil
}

// drain waits for the calls in flight, records them and gives up the seat.
func (p *pump) drain(ctx context.Context) {
	defer p.lanes.cancel()
	p.fresh.SetSole(false)
	p.held.SetSole(false)
	idle := p.lanes.stop()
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
		err = p.settle(try)
		cancel()
	}
	if err != nil {
		p.core.Log.WarnContext(ctx, "outbox: some deliveries were not recorded, and will be repeated", "count", len(p.unsettled), "error", err)
	}
	p.seat.leave(ctx)
}
