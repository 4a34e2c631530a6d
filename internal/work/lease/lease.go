// Package lease keeps a lease alive, and says when it can no longer be trusted.
// The store's clock judges a lease. The local clock is used only to give up
// early, and only for durations, so it may be set to any time.
package lease

import (
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

// ErrLost is the cause of a lease's context when the lease is lost or in doubt.
var ErrLost = errors.New("lease lost")

// NewOwner returns a token that no other holder has.
func NewOwner() string { return rand.Text() }

// Lease is a lease being renewed in the background.
type Lease struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	done   chan struct{}
	expiry *time.Timer
	asked  time.Time
	until  atomic.Int64 // nanoseconds after asked
}

// Keep renews a lease of length ttl until Stop is called or ctx ends. asked is
// a time from before the lease was requested. renew extends the lease by ttl,
// and reports false if it has another owner; after an error it is tried again
// while the lease lasts.
//
// Leases of one length are renewed at the same instants, so that a store can
// renew them together.
func Keep(ctx context.Context, asked time.Time, ttl time.Duration, renew func(context.Context) (bool, error)) *Lease {
	l := &Lease{done: make(chan struct{}), asked: asked}
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	// The margin covers clocks that run at different rates.
	trusted := ttl - ttl/10
	l.until.Store(int64(trusted))
	// A timer of its own, so that a renewal that hangs cannot hide the loss.
	l.expiry = time.AfterFunc(l.left(), func() { l.cancel(ErrLost) })

	go func() {
		defer close(l.done)
		defer l.expiry.Stop()
		for wait := untilRenewal(asked, ttl); loop.Sleep(l.ctx, wait); {
			sent := time.Now()
			r := &renewal{lease: l, began: sent}
			// Leave time for a second try, on another connection.
			try, cancel := context.WithTimeout(context.WithValue(l.ctx, renewalKey{}, r), max(l.left()*2/3, ttl/10))
			held, err := renew(try)
			cancel()
			switch {
			case err != nil:
				wait = ttl / 20
			case !held || !r.awaited && !l.Valid():
				l.cancel(ErrLost)
			default:
				l.until.Store(int64(r.began.Sub(asked) + trusted))
				wait = untilRenewal(sent, ttl)
			}
			l.expiry.Reset(l.left())
		}
	}()
	return l
}

// untilRenewal returns the wait for the first multiple of ttl/4 on the wall clock
// that is over ttl/8 after last. So short work is never renewed, and a wrong clock
// only moves a renewal within that quarter.
func untilRenewal(last time.Time, ttl time.Duration) time.Duration {
	period, earliest := max(ttl/4, 1), last.Add(ttl/8)
	return time.Until(earliest) + period - earliest.Sub(earliest.Truncate(period))
}

type renewalKey struct{}

// renewal is one call of a renew function.
type renewal struct {
	lease   *Lease
	awaited bool
	began   time.Time
}

// Await is for a renew function whose store holds up every rival for as long as it
// holds up the renewal. The lease's context then outlasts the wait, and the store's
// check of the owner decides. [Lease.Valid] is as strict as ever.
//
// Await returns the context to wait in, and a function to call with a time from before
// the lease was extended. Given a context that is not a renewal's, it changes nothing.
func Await(ctx context.Context) (_ context.Context, began func(time.Time)) {
	r, ok := ctx.Value(renewalKey{}).(*renewal)
	if !ok {
		return ctx, func(time.Time) {}
	}
	r.awaited = true
	r.lease.expiry.Stop()
	return r.lease.ctx, func(at time.Time) {
		if at.After(r.began) {
			r.began = at
		}
	}
}

func (l *Lease) left() time.Duration { return time.Duration(l.until.Load()) - time.Since(l.asked) }

// Context ends when the lease is lost, stopped, or in doubt and not awaited.
func (l *Lease) Context() context.Context { return l.ctx }

// Valid reports whether the lease is certainly held. Unlike the context, it is
// right at the instant a paused process resumes.
func (l *Lease) Valid() bool { return l.left() > 0 && l.ctx.Err() == nil }

// Overdue reports whether the lease has run out while its renewal waits: see [Await].
func (l *Lease) Overdue() bool { return l.left() <= 0 && l.ctx.Err() == nil }

// Stop ends renewal and waits for it. It does not release the lease.
func (l *Lease) Stop() {
	l.cancel(nil)
	<-l.done
}
