package saga

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

const (
	// hookPrefix makes the name of a time-out that calls a hook into its topic.
	hookPrefix = "hook:"

	// cancelTopic is the cancel hook's only with an instanceHeader. A route may have it too.
	cancelTopic = hookPrefix + sagadb.CancelTimeout
)

// fireHook drops a cancel that needs no hook, so that it leaves no mark and no metric.
func (p *Process[S]) fireHook(ctx context.Context, m onceward.Message) error {
	if m.Topic == cancelTopic && !p.wantsHook(m) {
		return nil
	}
	return p.consume(ctx, m)
}

// wantsHook reports whether p has a cancel hook, or the instance had. The payload of the
// cancel m is its flow.
func (p *Process[S]) wantsHook(m onceward.Message) bool {
	flow := sagadb.ParseFlow(string(m.Payload))
	return p.cfg.OnCancel != nil || flow.CancelHook || flow.Damaged()
}

// cancelled gives the instance with this id to the cancel hook.
func (p *Process[S]) cancelled(ctx context.Context, m onceward.Message, id string, tx transaction) error {
	switch {
	case !p.wantsHook(m): // a replay, after the hook was removed
		return nil
	case p.cfg.OnCancel == nil: // during a deploy another worker may have it
		return fmt.Errorf("this worker's saga %s has no OnCancel hook, and the instance had one at its last turn", p.kind)
	}
	d := &delivery[S]{Process: p, tx: tx, message: m, key: m.Key, began: time.Now()}
	switch err := d.load(ctx, id); {
	case err != nil:
		return err
	case d.target.ID == "":
		// The zero state would have the hook compensate for nothing, and succeed.
		return onceward.Permanent(errors.New("the cancelled instance was pruned before its OnCancel hook took effect"))
	case d.target.Status != sagadb.Cancelled:
		return onceward.Permanent(fmt.Errorf("the instance is %s, and not a process that was cancelled", d.target.Status))
	}
	ctx = d.observe(ctx, d.target.ID)
	d.failure = d.play(ctx, d.target, EventHandled, func(ctx context.Context, t *Turn[S]) error {
		switch err := p.cfg.OnCancel(ctx, t); {
		case err != nil:
			return err
		case len(t.timeouts) > 0:
			return onceward.Permanent(errors.New("the cancel hook requested a time-out, but its instance has ended"))
		}
		return onceward.Permanent(t.parked)
	})
	return d.failure
}
