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
	asked  time.Time
	until  atomic.Int64 // nanoseconds after asked
}

// Keep renews a lease of length ttl until Stop is called or ctx ends. asked is
// a time from before the lease was requested. renew extends the lease by ttl,
// and reports false if it has another owner; after an error it is tried again
// while the lease lasts.
func Keep(ctx context.Context, asked time.Time, ttl time.Duration, renew func(context.Context) (bool, error)) *Lease {
	l := &Lease{done: make(chan struct{}), asked: asked}
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	// The margin covers clocks that run at different rates.
	trusted := ttl - ttl/10
	l.until.Store(int64(trusted))
	// A timer of its own, so that a renewal that hangs cannot hide the loss.
	expiry := time.AfterFunc(l.left(), func() { l.cancel(ErrLost) })

	go func() {
		defer close(l.done)
		defer expiry.Stop()
		for wait := ttl/4 - time.Since(asked); loop.Sleep(l.ctx, wait); {
			sent := time.Since(asked)
			// Leave time for a second try, on another connection.
			try, cancel := context.WithTimeout(l.ctx, max(l.left()*2/3, ttl/10))
			held, err := renew(try)
			cancel()
			switch {
			case err != nil:
				wait = ttl / 20
			case !held || !l.Valid():
				l.cancel(ErrLost)
			default:
				l.until.Store(int64(sent + trusted))
				expiry.Reset(l.left())
				wait = sent + ttl/4 - time.Since(asked)
			}
		}
	}()
	return l
}

func (l *Lease) left() time.Duration { return time.Duration(l.until.Load()) - time.Since(l.asked) }

// Context ends when the lease is lost, in doubt or stopped.
func (l *Lease) Context() context.Context { return l.ctx }

// Valid reports whether the lease is certainly held. Unlike the context, it is
// right at the instant a paused process resumes.
func (l *Lease) Valid() bool { return l.left() > 0 && l.ctx.Err() == nil }

// Stop ends renewal and waits for it. It does not release the lease.
func (l *Lease) Stop() {
	l.cancel(nil)
	<-l.done
}
