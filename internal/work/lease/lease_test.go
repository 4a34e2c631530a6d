package lease_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/work/lease"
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
