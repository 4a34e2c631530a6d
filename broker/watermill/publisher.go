package watermill

import (
	"bytes"
	"context"
	"fmt"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/wire"
	"github.com/onceward/onceward/internal/work/fair"
)

// maxCalls bounds the goroutines that a hung publisher can strand. The topics share them.
const maxCalls = 1024

// PublisherConfig adjusts a [Publisher]. The zero value is ready for production.
type PublisherConfig struct {
	_ compat.Settings

	// Topic chooses the Watermill topic. The default is the message's own,
	// which a handler sees either way.
	Topic func(onceward.Message) string

	// Classify says what an error from the Watermill publisher means: return
	// it as it is for a rejection that costs an attempt, or marked with
	// [onceward.Permanent], [onceward.Unavailable] or [onceward.RetryAfter].
	// A nil result, like the default, means Unavailable.
	Classify func(error) error
}

// Publisher is an [onceward.Publisher] that sends through a Watermill
// publisher, and is as durable as that one is. It is safe for concurrent use.
type Publisher struct {
	to    message.Publisher
	cfg   PublisherConfig
	calls fair.Gate
}

// NewPublisher wraps to, which stays the caller's to close.
func NewPublisher(to message.Publisher, cfg PublisherConfig) (*Publisher, error) {
	if to == nil {
		return nil, check.Invalid("watermill: a publisher is required")
	}
	p := &Publisher{to: to, cfg: cfg}
	p.calls.Resize(maxCalls)
	return p, nil
}

// Publish sends m. It returns when ctx ends even if the Watermill publisher
// does not, in which case m may still arrive.
func (p *Publisher) Publish(ctx context.Context, m onceward.Message) error {
	if err := p.publish(ctx, m); err != nil {
		return fmt.Errorf("watermill: publish to %q: %w", m.Topic, err)
	}
	return nil
}

func (p *Publisher) publish(ctx context.Context, m onceward.Message) error {
	if m.ID == "" || m.Topic == "" {
		return onceward.Permanent(check.Invalid("a message needs an id and a topic"))
	}
	if ctx.Err() != nil {
		return onceward.Unavailable(ctx.Err())
	}
	topic := m.Topic
	if p.cfg.Topic != nil {
		topic = p.cfg.Topic(m)
	}
	// The payload is copied because the call can outlive this one.
	msg := message.NewMessageWithContext(ctx, m.ID, bytes.Clone(m.Payload))
	wire.Encode(m, msg.Metadata.Set)

	leave, err := p.calls.Enter(ctx, m.Topic)
	if err != nil {
		return onceward.Unavailable(err)
	}
	done := make(chan error, 1)
	go func() {
		defer leave()
		done <- safe.Call(func() error { return p.classify(safe.Error(p.to.Publish(topic, msg))) })
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return onceward.Unavailable(ctx.Err())
	}
}

func (p *Publisher) classify(err error) error {
	if err != nil && p.cfg.Classify != nil {
		if classified := p.cfg.Classify(err); classified != nil {
			return classified
		}
	}
	return onceward.Unavailable(err)
}
