package consume

import "context"

type senderKey struct{}

// WithSender is for a transport that has no copy of a message but the sender's.
// A consumer that cannot settle the message asks gone, and if the sender has
// gone, stores it for [Consumer.Run] to deliver.
func WithSender(ctx context.Context, gone func() bool) context.Context {
	return context.WithValue(ctx, senderKey{}, gone)
}

// keep stores a message that nobody else will deliver again.
func (c *Consumer) keep(ctx context.Context, d *delivery, r result) {
	// An unfit message would be replayed with no check of its limits.
	if gone, ok := ctx.Value(senderKey{}).(func() bool); !ok || !gone() || d.refusal != nil {
		return
	}
	ctx, done := c.recording(ctx, true)
	defer done()
	if err := c.backend.Keep(ctx, d.mark, d.message, r.delay); err != nil {
		c.Log.WarnContext(ctx, "dedup: a message whose sender has gone could not be stored", "group", c.group, "message_id", d.mark.ID, "error", err)
	}
}
