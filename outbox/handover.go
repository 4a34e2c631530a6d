package outbox

import (
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// handoverInterval is how often shards are asked for while relays are
	// passing them around.
	handoverInterval = 100 * time.Millisecond

	// handoverPatience is how long a call may keep its shard from another relay.
	handoverPatience = 300 * time.Millisecond
)

// take moves this relay's shards towards its share. It keeps a shard until the calls
// for it are recorded or set aside, so a handover repeats no message.
func (d *dispatcher) take(ctx context.Context) error {
	share := d.membership.share.Load()
	if d.cutOff.leaving {
		share = 0
	}
	// Stop reading first: if the reply is lost, the shards may be gone.
	d.reading &= share
	d.forget(d.pool.revoke(share))
	d.fresh.SetSole(false)
	d.held.SetSole(false)
	if slow := d.pool.setAside(share); len(slow) > 0 {
		d.unsettled = append(d.unsettled, slow...)
		if err := d.settle(ctx); err != nil {
			return err
		}
	}
	taken, err := d.membership.take(ctx, share|d.window.shards())
	if err != nil {
		return err
	}
	owned, gained := taken.Shards, taken.Shards&share&^d.reading
	d.evicted = d.evicted || taken.Evicted > 0
	if err := d.findSuspects(ctx, gained); err != nil {
		return err
	}
	now := time.Now()
	if gained != 0 {
		d.rewindAll()
		d.unblockBy(now)
		d.probeAt = now
	}
	d.reading, d.takeAt = owned&share, time.Time{}
	if owned != share {
		d.takeAt = now.Add(handoverInterval)
	}
	d.fresh.SetSole(d.reading == allShards)
	d.held.SetSole(d.reading == allShards)
	if d.cutOff.leaving && owned == 0 {
		return errCutOff
	}
	return nil
}

// reportOverdue names the calls that have ignored the end of their context, once each.
func (p *pool) reportOverdue(abandoned bool) {
	var overdue []*entry
	p.mu.Lock()
	for w := range p.workers {
		if !w.deadline.IsZero() && !w.reported && (abandoned || time.Since(w.deadline) >= loop.Overdue) {
			w.reported, overdue = true, append(overdue, w.entry)
		}
	}
	p.mu.Unlock()
	for _, e := range overdue {
		p.relay.core.Log.Error("outbox: the publisher has not returned, though its context has ended", hooks.MessageAttr(e.Message))
	}
}

// drain waits for the calls in flight, records them and gives up the membership. If
// other relays wait for its shards, it sets slow calls aside and gives that up first.
func (d *dispatcher) drain(ctx context.Context) {
	defer d.pool.cancel()
	d.fresh.SetSole(false)
	d.held.SetSole(false)
	d.pool.stop()
	idle := make(chan struct{})
	go func() {
		defer close(idle)
		if loop.Abandon(d.pool.ctx, d.pool.exited.Wait) {
			d.pool.reportOverdue(true)
			d.core.Log.ErrorContext(ctx, "outbox: calls that ignore their context were abandoned, and will be repeated")
		}
	}()
	tick := time.NewTicker(handoverInterval)
	defer tick.Stop()
	var err error
	left := false
	for waiting := true; waiting; {
		select {
		case <-idle:
			waiting = false
		case <-tick.C:
		}
		handing := !left && d.membership.size.Load() > 1 && d.pool.ctx.Err() == nil
		if handing {
			d.forget(d.pool.revoke(0))
			d.unsettled = append(d.unsettled, d.pool.setAside(0)...)
			_, handing = d.pool.aside()
		}
		try, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		if err = cmp.Or(d.settle(try), d.keepAside(try)); err == nil && handing {
			left = d.membership.leave(ctx)
		}
		cancel()
	}
	if err != nil {
		d.core.Log.WarnContext(ctx, "outbox: some deliveries were not recorded, and will be repeated", "count", len(d.unsettled)+len(d.late), "error", err)
	}
	if !left {
		d.membership.leave(ctx)
	}
}
