package consume

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// shutdownGrace is how long a replay may go on after Run's context ends.
const shutdownGrace = 5 * time.Second

// Run runs the group's replays, and the store's upkeep, until ctx ends.
func (c *Consumer) Run(ctx context.Context) error {
	working, cancel := loop.Grace(ctx, shutdownGrace)
	defer cancel()
	return c.backend.Maintain(ctx, func(wake <-chan struct{}, poll time.Duration) {
		loop.Every(ctx, poll, wake, c.Log.With("group", c.group), "dedup: replaying", func(ctx context.Context) (bool, error) {
			wait, err := c.replayNext(ctx, working, poll)
			if err != nil || wait >= poll {
				return false, err
			}
			select {
			case <-time.After(wait):
			case <-wake:
			case <-ctx.Done():
			}
			return true, nil
		})
	})
}

// replayNext runs one replay if any is due, in working. It returns how long to
// wait before looking again.
func (c *Consumer) replayNext(ctx, working context.Context, poll time.Duration) (time.Duration, error) {
	// The time-out gets Run off a connection that has gone silent.
	looking, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	next, err := c.backend.NextReplay(looking, c.group)
	switch {
	case err != nil || next == nil:
		return poll, err
	case next.Wait > 0:
		return next.Wait, nil
	}

	// The limits do not apply: the operator has seen the message, and asked for it.
	running, cancel := context.WithTimeout(working, c.cfg.ReplayTimeout)
	defer cancel()
	running, tasks := loop.NewTasks(probation.Suspect(running)) // nothing else says whether it was tried before
	delivered := make(chan result, 1)
	tasks.Add(1)
	go func() {
		defer tasks.Add(-1)
		delivered <- c.deliver(running, next.Message, nil)
	}()
	r := result{delay: c.cfg.ReplayTimeout}
	if tasks.Wait(running); len(delivered) > 0 {
		r = <-delivered
	}

	recording, cancel := settling(ctx)
	defer cancel()
	const leastDelay = 10 * time.Millisecond // so that RetryAfter(0) does not spin
	return 0, c.backend.Replayed(recording, c.group, next.Message.ID, max(r.delay, leastDelay))
}
