package saga

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// claimRows bounds one claim, which reads whole states.
	claimRows = 64

	// lockedWait is the pause when what is due is locked by another worker.
	lockedWait = 20 * time.Millisecond
)

// dispatch takes up due work until ctx ends.
func (sc *scheduler) dispatch(ctx context.Context, names []string) {
	watcher := sc.core.Watch(sagadb.Subject)
	defer watcher.Close()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for round := 0; ctx.Err() == nil; round++ {
		wait, err := sc.claimDue(ctx, names, round)
		if err != nil && ctx.Err() == nil {
			sc.core.Log.WarnContext(ctx, "saga: the worker cannot reach its tables, and will try again", "error", err)
			loop.Sleep(ctx, outageDelay(3))
			continue
		}
		timer.Reset(wait)
		select {
		case <-timer.C:
		case <-watcher.C():
		case <-sc.wake:
		case <-ctx.Done():
		}
	}
}

// claimDue starts what is due, and returns how long to wait before looking again.
func (sc *scheduler) claimDue(ctx context.Context, names []string, round int) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	next, err := sc.table.NextDue(ctx, names)
	if err != nil {
		return 0, err
	}
	var due []string
	wait := sc.cfg.PollInterval
	for _, n := range next {
		at := n.Instance
		if sc.kinds[n.Kind].timeouts {
			at = n.Timeout
		}
		if at.After(n.Now) {
			wait = min(wait, at.Sub(n.Now))
		} else if !at.IsZero() && !slices.Contains(due, n.Kind) {
			due = append(due, n.Kind)
		}
	}

	// The kinds take turns to go first, so that one with a backlog starves no other.
	for i := range due {
		s, slots := sc.reserve(claimRows, 0)
		if slots == 0 {
			sc.awaitSlot()
			return wait, nil
		}
		// A claim that a shutdown cut short could still commit, and leave its
		// instances to wait out their leases.
		claiming, cancel := context.WithTimeout(s.working, statementTimeout)
		tasks, err := sc.kinds[due[(round+i)%len(due)]].claim(claiming, slots)
		cancel()
		if err != nil {
			sc.free(slots)
			return 0, err
		}
		sc.free(slots - len(tasks))
		for _, task := range tasks {
			sc.launch(s, task)
		}
		if wait = min(wait, lockedWait); len(tasks) > 0 {
			wait = 0
		}
	}
	return wait, nil
}

// awaitSlot has the dispatcher woken as soon as a slot is free.
func (sc *scheduler) awaitSlot() {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if sc.starved = sc.busy >= sc.cfg.Concurrency; !sc.starved {
		loop.Signal(sc.wake)
	}
}

// reserveUnlessBehind takes a slot for a saga that starts here. It leaves the
// last quarter to the dispatcher, so that a stream of new sagas cannot starve
// retries and undos.
func (sc *scheduler) reserveUnlessBehind() (*session, int) {
	return sc.reserve(1, sc.cfg.Concurrency/4)
}
