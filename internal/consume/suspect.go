package consume

import (
	"cmp"
	"context"
	"time"

	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// call runs the handler on d, or on a batch that begins with d.
func (c *Consumer) call(ctx context.Context, d *delivery, handle func() error) error {
	defer loop.Watch(ctx, func() {
		c.Log.ErrorContext(ctx, "dedup: the handler has not returned, though its context has ended",
			"group", c.group, "message_id", d.mark.ID, "topic", d.mark.Topic)
	})()
	return safe.Call(handle)
}

// beginTrial precedes a try of a message that may have killed its process. It makes a
// guilty one unfit, so that the try parks it.
func (c *Consumer) beginTrial(ctx context.Context, d *delivery) (*probation.Trial, error) {
	trial, err := c.court.Begin(ctx, c.share, d.mark.ID)
	if err == nil {
		d.refusal = cmp.Or(d.refusal, trial.Verdict)
	}
	return trial, err
}

// applySuspect is apply under a trial.
func (c *Consumer) applySuspect(ctx context.Context, d *delivery) result {
	trial, err := c.beginTrial(ctx, d)
	if err != nil {
		return c.storeFailed(err)
	}
	d.arrived = time.Now()
	r := c.apply(trial.Context(ctx), d)
	trial.End(ctx)
	return r
}
