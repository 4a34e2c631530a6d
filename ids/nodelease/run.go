package nodelease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/storage/nodedb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// releaseTimeout bounds a shutdown. A lease that is not released just expires.
const releaseTimeout = 3 * time.Second

// holding is one lease on one node id.
type holding struct {
	node   int
	owner  string
	lease  *lease.Lease
	floor  int64 // the node's high-water mark before this lease
	offset int64 // turns a tick of the sequence into a Unix millisecond

	// reserved is the last millisecond that the database is known to have set
	// aside for this lease. Generator.mu guards it.
	reserved int64
}

// Run leases a node id and renews it until ctx ends, then releases it and
// returns nil. It outlasts outages, and leases again whenever a lease is lost.
// It returns an error if the database is not migrated, and can be called once.
//
// Next fails as soon as ctx ends, so end it after requests have drained.
func (g *Generator) Run(ctx context.Context) error {
	var again bool
	g.update(func() {
		if again, g.started = g.started, true; !again {
			g.cause = errClaiming
		}
	})
	if again {
		return check.Invalid("nodelease: Run was already called on this Generator")
	}
	err := g.keepLeased(ctx)
	g.update(func() { g.ended, g.cause = true, cmp.Or(err, errStopped) })
	if err != nil {
		return fmt.Errorf("nodelease: %w", err)
	}
	return nil
}

func (g *Generator) keepLeased(ctx context.Context) error {
	checking, cancel := context.WithTimeout(ctx, g.cfg.LeaseTime/2)
	defer cancel()
	if err := migrate.Check(checking, g.core); err != nil {
		return err
	}
	backoff := onceward.Backoff{Initial: 50 * time.Millisecond, Max: min(g.cfg.LeaseTime/4, 2*time.Second)}
	for failures := 0; ctx.Err() == nil; {
		h, err := g.claim(ctx)
		switch {
		case err == nil:
			failures = 0
			g.hold(ctx, h)
		case errors.Is(err, storage.ErrNotMigrated):
			return err
		case ctx.Err() == nil:
			failures++
			g.update(func() { g.cause = err })
			g.core.Log.WarnContext(ctx, "nodelease: leasing a node id failed, and will be tried again", "error", err)
			loop.Sleep(ctx, backoff.Delay(failures))
		}
	}
	return nil
}

// claim takes a free node id, reserves time on it and starts to renew it.
func (g *Generator) claim(ctx context.Context) (*holding, error) {
	try, cancel := context.WithTimeout(ctx, g.cfg.LeaseTime/2)
	defer cancel()
	owner, first, last := lease.NewOwner(), g.cfg.FirstNode, g.cfg.FirstNode+g.cfg.Nodes-1
	node, found, err := nodedb.New(g.core).Claim(try, owner, g.cfg.LeaseTime, first, last)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, fmt.Errorf("every node id from %d to %d is taken", first, last)
	}
	h := &holding{node: node.ID, owner: owner, floor: node.HighWater}

	// Ids take their time from the database, since this machine's may be
	// wrong, but come after those of the node and of this generator.
	g.mu.Lock()
	tick, _ := g.sequence.Next()
	h.offset = max(node.ClaimedAt.UnixMilli(), h.floor+1, g.latest+1) - tick
	g.mu.Unlock()

	asked := time.Now()
	renew := func(ctx context.Context) (bool, error) { return g.renew(ctx, h) }
	if held, err := renew(try); err != nil || !held {
		g.release(ctx, h)
		return nil, cmp.Or(err, errInDoubt)
	}
	h.lease = lease.Keep(ctx, asked, g.cfg.LeaseTime, renew)
	return h, nil
}

// renew extends h, and reserves the time until its new end.
func (g *Generator) renew(ctx context.Context, h *holding) (bool, error) {
	g.mu.Lock()
	tick, _ := g.sequence.Next()
	g.mu.Unlock()
	until := h.offset + tick + g.cfg.LeaseTime.Milliseconds()

	if held, err := nodedb.New(g.core).Renew(ctx, h.node, h.owner, g.cfg.LeaseTime, until); !held {
		return false, err
	}
	g.update(func() { h.reserved = until })
	return true, nil
}

// hold lets Next use h until it is lost or ctx ends.
func (g *Generator) hold(ctx context.Context, h *holding) {
	g.update(func() { g.held = h })
	g.core.Log.InfoContext(ctx, "nodelease: leased a node id", "node", h.node)
	<-h.lease.Context().Done()

	cause := errStopped
	if ctx.Err() == nil {
		cause = errInDoubt
		g.core.Log.WarnContext(ctx, "nodelease: the lease is lost or in doubt, so no ids are made until there is another", "node", h.node)
	}
	g.update(func() { g.held, g.cause = nil, cause })
	h.lease.Stop()
	g.release(ctx, h)
}

// release frees h's node, which Next must no longer be using, and gives back
// the unused time, so that the next holder's ids are not dated in the future.
func (g *Generator) release(ctx context.Context, h *holding) {
	g.mu.Lock()
	used := max(h.floor, g.latest)
	g.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), min(releaseTimeout, g.cfg.LeaseTime))
	defer cancel()
	if err := nodedb.New(g.core).Release(ctx, h.node, h.owner, used); err != nil {
		g.core.Log.DebugContext(ctx, "nodelease: the node id was not released, and will expire", "node", h.node, "error", err)
	}
}
