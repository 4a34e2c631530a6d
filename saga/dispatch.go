package saga

import (
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// claimRows bounds one claim, which reads whole states.
	claimRows = 64

	// newsRows bounds one delivery of news.
	newsRows = 256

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
	var due []*queue
	news := map[string]bool{} // the kinds that have some
	wait := sc.cfg.PollInterval
	for _, n := range next {
		isDue := func(at time.Time) bool {
			if at.After(n.Now) {
				wait = min(wait, at.Sub(n.Now))
			}
			return !at.IsZero() && !at.After(n.Now)
		}
		if isDue(n.Wake) {
			news[n.Kind], n.Flow = true, n.Now
		}
		for _, q := range sc.queues[n.Kind] {
			if isDue(q.next(n)) {
				due = append(due, q)
			}
		}
	}

	var failed error
	for _, q := range sc.rank(due, round) {
		s, slots := sc.reserve(q.kind, q.claims.Size(claimRows))
		if slots == 0 {
			continue
		}
		pieces := 0
		if q.delivers && news[q.name] {
			pieces = q.claims.Size(newsRows)
			delete(news, q.name)
		}
		claimed, err := sc.claim(s, q, slots, pieces)
		if failed, wait = cmp.Or(failed, err), min(wait, lockedWait); claimed+pieces > 0 {
			wait = 0
		}
	}
	// News needs no slot, so that a cancel reaches children that fill them all.
	for kind := range news {
		failed, wait = cmp.Or(failed, sc.deliver(ctx, kind)), 0
	}
	return wait, failed
}

func (sc *scheduler) deliver(ctx context.Context, kind string) error {
	n, began := sc.deliveries.Size(newsRows), time.Now()
	err := sc.table.Deliver(ctx, kind, n)
	sc.deliveries.Ended(n, time.Since(began), sc.core.WasSlow(err))
	return err
}

// claim fills slots with a queue's due work, and frees those that it does not need.
func (sc *scheduler) claim(s *session, q *queue, slots, news int) (int, error) {
	// A claim that a shutdown cut short could still commit, and leave its
	// instances to wait out their leases.
	ctx, cancel := context.WithTimeout(s.working, statementTimeout)
	defer cancel()
	began := time.Now()
	tasks, err := q.claim(ctx, slots, news)
	if q.claims.Ended(slots, time.Since(began), sc.core.WasSlow(err)); err != nil {
		tasks = nil
	}
	sc.free(s, q.kind, slots-len(tasks))
	for _, task := range tasks {
		sc.launch(s, q.kind, task)
	}
	return len(tasks), err
}
