package saga

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// instanceHeader marks a message as the time-out of one instance.
const instanceHeader = "onceward-saga-id"

// claim leases due time-outs, and returns a task for each instance's. They go
// through the process's consumer as messages, so one that is claimed twice
// takes effect once, and one that keeps failing is parked.
func (p *Process[S]) claim(ctx context.Context, n int) ([]func(*session), error) {
	claimed, err := p.scheduler.table.ClaimTimeouts(ctx, p.kind, n, lease.NewOwner(), p.scheduler.cfg.LeaseTime)
	byInstance := map[string][]sagadb.Timeout{}
	for _, timeout := range claimed {
		byInstance[timeout.SagaID] = append(byInstance[timeout.SagaID], timeout)
	}
	var tasks []func(*session)
	for _, timeouts := range byInstance {
		slices.SortFunc(timeouts, func(a, b sagadb.Timeout) int {
			return cmp.Or(a.Message.CreatedAt.Compare(b.Message.CreatedAt), cmp.Compare(a.Message.ID, b.Message.ID))
		})
		tasks = append(tasks, func(sess *session) {
			for _, timeout := range timeouts {
				p.fire(sess.working, timeout)
			}
		})
	}
	return tasks, err
}

func (p *Process[S]) fire(ctx context.Context, timeout sagadb.Timeout) {
	m, owner := timeout.Message, timeout.Owner
	m.Topic, m.Headers = timeoutPrefix+m.Topic, map[string]string{instanceHeader: timeout.SagaID}
	if sagadb.TookOver(owner) {
		ctx = probation.Suspect(ctx)
	}
	err := p.consume(ctx, m)
	writing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if err == nil {
		// One that was applied is gone already, but one that was parked is not.
		err = p.scheduler.table.DeleteTimeout(writing, m.ID, owner)
	} else {
		delay := lockedWait
		if retry, ok := errors.AsType[*onceward.RetryError](err); ok {
			delay = max(delay, retry.Delay)
		}
		err = p.scheduler.table.PostponeTimeout(writing, m.ID, owner, delay)
		loop.Signal(p.scheduler.wake) // it may be due before the next poll
	}
	if err != nil {
		p.scheduler.core.Log.DebugContext(ctx, "saga: a time-out is left for its lease to expire", "message_id", m.ID, "error", err)
	}
}
