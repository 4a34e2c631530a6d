package storage

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
)

// pruneBatch keeps each delete short, so that it holds few locks.
const pruneBatch = 1000

// Prune runs sql until it finds no more, and returns how many rows went. sql
// deletes at most $1 expired rows, choosing them with {skip} so that pruners
// wait neither for each other nor for writers. args follow as $2 and on.
func (c *Core) Prune(ctx context.Context, sql string, args ...any) (int64, error) {
	var total int64
	for {
		var n int64
		began := time.Now()
		err := c.RunIndexed(ctx, driver.SQL(sql, append([]any{pruneBatch}, args...)...).Count(&n))
		if err != nil {
			return total, err
		}
		if total += n; n < pruneBatch {
			return total, nil
		}
		// Rest as long as the batch took, to leave room for real work.
		if !loop.Sleep(ctx, time.Since(began)) {
			return total, ctx.Err()
		}
	}
}

// KeepPruning calls prune once a minute, and after Advance, until ctx ends.
func (c *Core) KeepPruning(ctx context.Context, what string, prune func(context.Context) (int64, error)) {
	jumped := make(chan struct{}, 1)
	c.jumps.Store(jumped, nil)
	defer c.jumps.Delete(jumped)
	loop.Every(ctx, time.Minute, jumped, c.Log, what, func(ctx context.Context) (bool, error) {
		_, err := prune(ctx)
		return false, err
	})
}
