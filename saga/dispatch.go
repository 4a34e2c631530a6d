package saga

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// claimRows bounds one claim, which reads whole states.
	claimRows = 64

	// lockedWait is the pause when what is due is locked by another worker.
	lockedWait = 20 * time.Millisecond
)

// dispatch takes up due work until ctx ends.
func (c *crew) dispatch(ctx context.Context, names []string) {
	watcher := c.core.Watch(wakeSubject)
	defer watcher.Close()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for round := 0; ctx.Err() == nil; round++ {
		wait, err := c.claimDue(ctx, names, round)
		if err != nil && ctx.Err() == nil {
			c.core.Log.WarnContext(ctx, "saga: the worker cannot reach its tables, and will try again", "error", err)
			loop.Sleep(ctx, outageDelay(3))
			continue
		}
		timer.Reset(wait)
		select {
		case <-timer.C:
		case <-watcher.C():
		case <-c.nudge:
		case <-ctx.Done():
		}
	}
}

// claimDue starts what is due, and returns how long to wait before looking again.
func (c *crew) claimDue(ctx context.Context, names []string, round int) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	var due []string
	wait := c.cfg.PollInterval
	err := c.core.Query(ctx, c.core.UseIndexes(), storage.Statement{SQL: c.sql.probe, Args: []any{names}, Row: func(row storage.Row) error {
		var name string
		var at, timeoutAt, now time.Time
		err := row.Scan(&name, storage.Time(&at), storage.Time(&timeoutAt), storage.Time(&now))
		if c.kinds[name].timeouts {
			at = timeoutAt
		}
		if at.After(now) {
			wait = min(wait, at.Sub(now))
		} else if !at.IsZero() && !slices.Contains(due, name) {
			due = append(due, name)
		}
		return err
	}})
	if err != nil {
		return 0, err
	}

	// The kinds take turns to go first, so that one with a backlog starves no other.
	for i := range due {
		s, slots := c.reserve(claimRows, 0)
		if slots == 0 {
			c.awaitSlot()
			return wait, nil
		}
		tasks, err := c.kinds[due[(round+i)%len(due)]].claim(ctx, slots)
		if err != nil {
			c.free(slots)
			return 0, err
		}
		c.free(slots - len(tasks))
		for _, task := range tasks {
			c.spend(s, task)
		}
		if wait = min(wait, lockedWait); len(tasks) > 0 {
			wait = 0
		}
	}
	return wait, nil
}

// awaitSlot has the dispatcher nudged as soon as a slot is free.
func (c *crew) awaitSlot() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.starved = c.busy >= c.cfg.Concurrency; !c.starved {
		loop.Signal(c.nudge)
	}
}

// reserveUnlessBehind takes a slot for a saga that starts here. It leaves the
// last quarter to the dispatcher, so that a stream of new sagas cannot starve
// retries and undos.
func (c *crew) reserveUnlessBehind() (*shift, int) { return c.reserve(1, c.cfg.Concurrency/4) }
