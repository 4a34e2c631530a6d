package storage

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
)

// WasSlow reports whether the caller's time-out, or the server's, ended a statement.
func (c *Core) WasSlow(err error) bool {
	fault := c.Classify(err)
	return fault == driver.TimedOut || fault == driver.Stopped
}

// Retry calls fn, which runs one transaction, again while it ends in a conflict.
func (c *Core) Retry(ctx context.Context, fn func() error) error {
	const tries = 30
	backoff := onceward.Backoff{Initial: time.Millisecond, Max: 100 * time.Millisecond}
	for try := 1; ; try++ {
		err := fn()
		if !c.IsConflict(err) || try == tries || !loop.Sleep(ctx, backoff.Delay(try)) {
			return err
		}
	}
}
