package lease_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

func TestKeep(t *testing.T) {
	const ttl = 10 * time.Second
	for _, tt := range []struct {
		name   string
		renew  func(ctx context.Context, call int) (bool, error)
		lostBy time.Duration // zero for never
	}{
		{name: "a renewed lease lasts", renew: func(context.Context, int) (bool, error) { return true, nil }},
		{name: "a failed renewal is tried again", renew: func(_ context.Context, call int) (bool, error) {
			if call%4 != 0 {
				return false, errors.New("down")
			}
			return true, nil
		}},
		{name: "one silent connection does not lose it", renew: func(ctx context.Context, call int) (bool, error) {
			if call == 1 {
				<-ctx.Done()
			}
			return true, ctx.Err()
		}},
		{name: "another owner ends it at the next renewal", lostBy: ttl / 4, renew: func(context.Context, int) (bool, error) { return false, nil }},
		{name: "a renewal that hangs ends it before it expires", lostBy: ttl - time.Second, renew: func(context.Context, int) (bool, error) {
			time.Sleep(2 * ttl)
			return true, nil
		}},
		{name: "an awaited renewal may outlast it", renew: func(ctx context.Context, call int) (bool, error) {
			return await(ctx, call == 1, 3*ttl), nil
		}},
		{name: "an awaited renewal counts from when it began", renew: func(ctx context.Context, call int) (bool, error) {
			return await(ctx, call < 30, 3*ttl), nil
		}},
		{name: "an awaited renewal can find another owner", lostBy: ttl/4 + 3*ttl, renew: func(ctx context.Context, _ int) (bool, error) {
			return !await(ctx, true, 3*ttl), nil
		}},
		{name: "an awaited renewal that fails late ends it", lostBy: ttl/4 + 3*ttl, renew: func(ctx context.Context, _ int) (bool, error) {
			return await(ctx, true, 3*ttl), errors.New("down")
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began, calls := time.Now(), 0
				l := lease.Keep(t.Context(), began, ttl, func(ctx context.Context) (bool, error) {
					calls++
					return tt.renew(ctx, calls)
				})
				defer l.Stop()
				select {
				case <-l.Context().Done():
					assert.Equal(t, tt.lostBy, time.Since(began))
					assert.Equal(t, lease.ErrLost, context.Cause(l.Context()))
				case <-time.After(100 * ttl):
				}
				assert.Equal(t, tt.lostBy == 0, l.Valid())
			})
		})
	}
}

// await is a renewal on a store with one writer, which waits for d if that is busy.
func await(ctx context.Context, busy bool, d time.Duration) bool {
	ctx, began := lease.Await(ctx)
	if busy && !loop.Sleep(ctx, d) {
		return false
	}
	began(time.Now())
	return true
}

func TestALeaseIsNotValidWhileItsRenewalIsOverdue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := lease.Keep(t.Context(), time.Now(), time.Second, func(ctx context.Context) (bool, error) { return await(ctx, true, time.Hour), nil })
		defer l.Stop()
		assert.False(t, l.Overdue())
		time.Sleep(time.Second)
		assert.True(t, l.Overdue())
		assert.False(t, l.Valid())
	})
}

func TestLeasesAreRenewedAtTheSameInstantsAndNotAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ttl = 8 * time.Second
		start := time.Now()
		for range 20 {
			time.Sleep(ttl / 19)
			asked := time.Now()
			defer lease.Keep(t.Context(), asked, ttl, func(context.Context) (bool, error) {
				assert.Zero(t, time.Since(start)%(ttl/4))
				assert.Greater(t, time.Since(asked), ttl/8)
				return true, nil
			}).Stop()
		}
	})
}
