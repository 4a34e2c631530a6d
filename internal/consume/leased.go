package consume

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// NewLeased returns a consumer that holds a lease on each message while handle runs.
func NewLeased(store *dedupdb.Store, group string, handle onceward.Handler, cfg Config) (*Consumer, error) {
	c, err := newConsumer(store, group, handle != nil, cfg)
	if err != nil {
		return nil, err
	}
	l := &leased{c, handle}
	c.leased = true
	c.apply = func(ctx context.Context, d *delivery) result { return c.inSlot(ctx, d, l.try) }
	return c, nil
}

// mostSettles is about a minute's worth.
const mostSettles = 12

type leased struct {
	*Consumer
	handle onceward.Handler
}

func (l *leased) try(ctx context.Context, d *delivery) result {
	mark, ttl, asked := d.mark, l.cfg.LeaseTime, time.Now()
	mark.Owner = lease.NewOwner()
	claim, err := l.backend.Claim(ctx, mark, ttl)
	if err != nil {
		return l.storeFailed(err)
	}
	if !claim.Won {
		return lost(claim)
	}

	// The lease lasts as long as the handler does, even one that ignores ctx.
	held := lease.Keep(context.WithoutCancel(ctx), asked, ttl, func(ctx context.Context) (bool, error) {
		return l.backend.Renew(ctx, mark, ttl)
	})
	defer held.Stop()
	var trial *probation.Trial
	if claim.Suspect {
		if trial, err = l.beginTrial(ctx, d); err != nil {
			return l.storeFailed(err) // and its lease runs out, so that it stays a suspect
		}
	}
	r, s := l.run(trial.Context(ctx), d, held, claim.Spent)
	kept, err := l.settle(ctx, mark, s)
	// A store that still honours the lease is not down, but has a long write to finish.
	for round := 1; s.State == dedupdb.Done && blame.IsTimeout(err) && held.Context().Err() == nil && round < mostSettles; round++ {
		kept, err = l.settle(ctx, mark, s)
	}
	trial.End(ctx)
	return l.recorded(r, kept, err)
}

// run calls the handler in a context that ends if the lease is lost.
func (l *leased) run(ctx context.Context, d *delivery, held *lease.Lease, spent int) (result, dedupdb.Settlement) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	try := blame.Try{Began: time.Now(), Err: d.refusal}
	switch {
	case d.refusal != nil:
	case !held.Valid():
		try.NotRun, try.Err = true, lease.ErrLost
	default:
		defer context.AfterFunc(held.Context(), func() { cancel(lease.ErrLost) })()
		try.Err = l.call(ctx, d, func() error { return l.handle(ctx, d.message) })
		if try.Err != nil && !held.Valid() {
			cancel(lease.ErrLost)
			try.Err = onceward.Unavailable(fmt.Errorf("%w: %w", lease.ErrLost, try.Err))
		}
	}
	return l.decide(ctx, d, try, spent)
}

// settle rides out a short outage when the effect has happened, since it
// happens again unless that is recorded.
func (l *leased) settle(ctx context.Context, mark dedupdb.Mark, s dedupdb.Settlement) (bool, error) {
	ctx, done := l.recording(ctx, s.State == dedupdb.Parked)
	defer done()
	backoff := onceward.Backoff{Initial: 10 * time.Millisecond, Max: 500 * time.Millisecond}
	for try := 1; ; try++ {
		kept, err := l.backend.Settle(ctx, mark, s)
		if err == nil || s.State != dedupdb.Done || !loop.Sleep(ctx, backoff.Delay(try)) {
			return kept, err
		}
	}
}
