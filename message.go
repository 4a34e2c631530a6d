package onceward

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// Message is an event or a command on its way from one service to another.
type Message struct {
	_ compat.Keyed

	// ID is the same on every delivery, so consumers dedup by it. The outbox
	// gives a ULID to a message that has none.
	ID string

	// Topic routes the message. It is required.
	Topic string

	// Key orders the message after earlier ones with the same key, whatever
	// their topic. Messages without a key have no order.
	Key string

	// Headers and Payload arrive exactly as they were sent.
	Headers map[string]string
	Payload []byte

	// Origin ties the message to the request behind it. The outbox fills empty
	// fields from the context.
	Origin Origin

	// CreatedAt is when the message was enqueued, by the database's clock. The
	// outbox sets it.
	CreatedAt time.Time
}

// Publisher is a destination for messages.
type Publisher interface {
	// Publish returns nil only once the destination has durably taken m. It
	// is called from many goroutines at once, must return soon after ctx ends,
	// and must not change m's headers or payload.
	//
	// A plain error is a rejection and costs the message one attempt.
	// [Permanent], [Unavailable] and [RetryAfter] say otherwise.
	Publish(ctx context.Context, m Message) error
}

// Handler consumes a message, under the same contract as [Publisher.Publish].
type Handler func(ctx context.Context, m Message) error

// Publish calls h, which makes every Handler a [Publisher].
func (h Handler) Publish(ctx context.Context, m Message) error { return h(ctx, m) }
