package saga

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// instanceHeader marks a message as the time-out of one instance.
const instanceHeader = "onceward-saga-id"

// timeouts fires the time-outs that are stored under a kind. They go through a consumer
// as messages, so one that is claimed twice takes effect once, and one that keeps
// failing is parked.
type timeouts struct {
	scheduler *scheduler
	kind      string
	prefix    string // turns a time-out's name into its topic
	consume   onceward.Handler
}

func (sc *scheduler) timeoutQueue(slots *kind, name, prefix string, consume onceward.Handler) *queue {
	t := &timeouts{scheduler: sc, kind: name, prefix: prefix, consume: consume}
	return &queue{kind: slots, name: name, claim: t.claim, next: func(d sagadb.Due) time.Time { return d.Timeout }}
}

// claim leases due time-outs, and returns a task for each instance's.
func (t *timeouts) claim(ctx context.Context, n, _ int) ([]func(*session), error) {
	claimed, err := t.scheduler.table.ClaimTimeouts(ctx, t.kind, n, lease.NewOwner(), t.scheduler.cfg.LeaseTime)
	byInstance := map[string][]sagadb.Timeout{}
	for _, timeout := range claimed {
		byInstance[timeout.SagaID] = append(byInstance[timeout.SagaID], timeout)
	}
	var tasks []func(*session)
	for _, own := range byInstance {
		slices.SortFunc(own, func(a, b sagadb.Timeout) int {
			return cmp.Or(a.Message.CreatedAt.Compare(b.Message.CreatedAt), cmp.Compare(a.Message.ID, b.Message.ID))
		})
		tasks = append(tasks, func(sess *session) {
			for _, timeout := range own {
				t.fire(sess.working, timeout)
			}
		})
	}
	return tasks, err
}

func (t *timeouts) fire(ctx context.Context, timeout sagadb.Timeout) {
	m, owner := timeout.Message, timeout.Owner
	m.Topic, m.Headers = t.prefix+m.Topic, maps.Collect(maps.All(m.Headers))
	m.Headers[instanceHeader] = timeout.SagaID
	if sagadb.TookOver(owner) {
		ctx = probation.Suspect(ctx)
	}
	if timeout.Parking {
		ctx = context.WithValue(ctx, parkingKey{}, onceward.Permanent(errors.New(timeout.Error)))
	}
	err := t.consume(ctx, m)
	writing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if err == nil {
		// One that was applied is gone already, but one that was parked is not.
		err = t.scheduler.table.DeleteTimeout(writing, m.ID, owner)
	} else {
		delay := lockedWait
		if retry, ok := errors.AsType[*onceward.RetryError](err); ok {
			delay = max(delay, retry.Delay)
		}
		failure := ""
		if ctx.Err() == nil {
			failure = check.ErrorText(err)
		}
		err = t.scheduler.table.PostponeTimeout(writing, timeout, delay, failure)
		loop.Signal(t.scheduler.wake) // it may be due before the next poll
	}
	if err != nil {
		t.scheduler.core.Log.DebugContext(ctx, "saga: a time-out is left for its lease to expire", "message_id", m.ID, "error", err)
	}
}

type parkingKey struct{}

// parking returns the error that a handler is to give instead of running, for a
// time-out that an operator has parked.
func parking(ctx context.Context) error {
	err, _ := ctx.Value(parkingKey{}).(error)
	return err
}
