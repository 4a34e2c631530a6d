package saga

import (
	"cmp"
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
	var due []*kind
	wait := sc.cfg.PollInterval
	for _, n := range next {
		k, at := sc.kinds[n.Kind], n.Instance
		if k.timeouts {
			at = n.Timeout
		}
		if at.After(n.Now) {
			wait = min(wait, at.Sub(n.Now))
		} else if !at.IsZero() && !slices.Contains(due, k) {
			due = append(due, k)
		}
	}

	var failed error
	for _, k := range sc.rank(due, round) {
		s, slots := sc.reserve(k, k.claims.Size(claimRows))
		if slots == 0 {
			continue
		}
		claimed, err := sc.claim(s, k, slots)
		if failed, wait = cmp.Or(failed, err), min(wait, lockedWait); claimed > 0 {
			wait = 0
		}
	}
	return wait, failed
}

// claim fills slots with a kind's due work, and frees those that it does not need.
func (sc *scheduler) claim(s *session, k *kind, slots int) (int, error) {
	// A claim that a shutdown cut short could still commit, and leave its
	// instances to wait out their leases.
	ctx, cancel := context.WithTimeout(s.working, statementTimeout)
	defer cancel()
	began := time.Now()
	tasks, err := k.claim(ctx, slots)
	if k.claims.Ended(slots, time.Since(began), sc.core.WasSlow(err)); err != nil {
		tasks = nil
	}
	sc.free(s, k, slots-len(tasks))
	for _, task := range tasks {
		sc.launch(s, k, task)
	}
	return len(tasks), err
}
