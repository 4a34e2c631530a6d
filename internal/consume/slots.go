package consume

import (
	"cmp"
	"context"
	"errors"
	"time"
)

var errBusy = errors.New("the consumer is busy")

// patience is how much longer a delivery may wait for its turn. It leaves the
// handler most of the caller's time.
func (d *delivery) patience(ctx context.Context) time.Duration {
	most := 5 * time.Second
	if deadline, ok := ctx.Deadline(); ok {
		most = min(most, deadline.Sub(d.arrived)/4)
	}
	return most - time.Since(d.arrived)
}

// inSlot calls fn as one of at most Concurrency, or puts the delivery off.
func (c *Consumer) inSlot(ctx context.Context, d *delivery, fn func(context.Context, *delivery) result) result {
	c.court.Turns.Yield(ctx)
	if err := ctx.Err(); err != nil {
		return c.putOff(err)
	}
	leave := c.slots.TryEnter(d.mark.Topic)
	if leave == nil {
		waiting, cancel := context.WithTimeout(ctx, d.patience(ctx))
		leave, _ = c.slots.Enter(waiting, d.mark.Topic)
		if cancel(); leave == nil {
			return c.putOff(cmp.Or(ctx.Err(), errBusy))
		}
	}
	defer leave()
	return fn(ctx, d)
}
