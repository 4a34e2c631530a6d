package storage

import (
	"cmp"
	"context"
	"math"
)

type shareKey struct{}

// WithShare names the class of background work, such as a consumer group, that the
// transactions begun in ctx belong to. The classes share the pool's connections fairly.
func WithShare(ctx context.Context, class string) context.Context {
	return context.WithValue(ctx, shareKey{}, class)
}

// awaitShare waits until the class that ctx names, if any, may have another
// connection. Call leave when the transaction has ended.
func (c *Core) awaitShare(ctx context.Context) (leave func(), err error) {
	class, tagged := ctx.Value(shareKey{}).(string)
	if !tagged || c.inTransact(ctx) { // which may hold the place that this would wait for
		return func() {}, nil
	}
	capacity := c.conn.Capacity()
	if capacity.Size == 0 {
		c.shares.Resize(math.MaxInt32) // for any that came while there was a limit
		return func() {}, nil
	}
	c.shares.Resize(capacity.Size)
	free := c.shares.TryEnter(class)
	if free == nil {
		wait := ctx
		if capacity.Patience > 0 {
			var cancel context.CancelFunc
			wait, cancel = context.WithTimeout(ctx, capacity.Patience)
			defer cancel()
		}
		if free, err = c.shares.Enter(wait, class); err != nil {
			return nil, cmp.Or(ctx.Err(), capacity.Timeout)
		}
	}
	if !capacity.FreedByContext {
		return free, nil
	}
	stop := context.AfterFunc(ctx, free)
	return func() {
		stop()
		free()
	}, nil
}
