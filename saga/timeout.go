package saga

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// instanceHeader marks a message as the time-out of one instance.
const instanceHeader = "onceward-saga-id"

// claim leases due time-outs, and returns a task for each instance's. They go
// through the process's consumer as messages, so one that is claimed twice
// takes effect once, and one that keeps failing is parked.
func (p *Process[S]) claim(ctx context.Context, n int) ([]func(*shift), error) {
	core, owner := p.crew.core, lease.NewOwner()
	byInstance := map[string][]onceward.Message{}
	err := core.Run(ctx, core.UseIndexes(), storage.Statement{
		SQL: claimTimeoutsSQL, Args: []any{p.kind, n, owner, p.crew.cfg.LeaseTime.Microseconds()},
		Row: func(row storage.Row) error {
			var m onceward.Message
			var instance string
			var packed []byte
			err := row.Scan(&m.ID, &instance, &m.Key, &m.Topic, &m.Origin.CorrelationID, &packed, &m.Payload, storage.Time(&m.CreatedAt))
			_ = envelope.Unpack(packed, &m) // a damaged trace is no reason to lose a time-out
			m.Topic, m.Headers = timeoutPrefix+m.Topic, map[string]string{instanceHeader: instance}
			byInstance[instance] = append(byInstance[instance], m)
			return err
		},
	})
	var tasks []func(*shift)
	for _, timeouts := range byInstance {
		slices.SortFunc(timeouts, func(a, b onceward.Message) int {
			return cmp.Or(a.CreatedAt.Compare(b.CreatedAt), cmp.Compare(a.ID, b.ID))
		})
		tasks = append(tasks, func(sh *shift) {
			for _, m := range timeouts {
				p.fire(sh.working, m, owner)
			}
		})
	}
	return tasks, err
}

func (p *Process[S]) fire(ctx context.Context, m onceward.Message, owner string) {
	// One that was applied is gone already, but one that was parked is not.
	outcome := storage.Statement{SQL: deleteTimeoutSQL, Args: []any{m.ID, owner}}
	if err := p.consume(ctx, m); err != nil {
		delay := lockedWait
		if retry, ok := errors.AsType[*onceward.RetryError](err); ok {
			delay = max(delay, retry.Delay)
		}
		outcome = storage.Statement{SQL: postponeTimeoutSQL, Args: []any{m.ID, owner, delay.Microseconds()}}
		defer loop.Signal(p.crew.nudge) // it may be due before the next poll
	}
	writing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if err := p.crew.core.Run(writing, p.crew.core.UseIndexes(), outcome); err != nil {
		p.crew.core.Log.DebugContext(ctx, "saga: a time-out is left for its lease to expire", "message_id", m.ID, "error", err)
	}
}
