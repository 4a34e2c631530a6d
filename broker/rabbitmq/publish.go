package rabbitmq

import (
	"context"
	"errors"
	"fmt"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
)

const (
	maxInFlight = 1024
	maxAlone    = 16
)

// outgoing is a message and its address. Sending writes to its headers.
type outgoing struct {
	exchange, key string
	amqp.Publishing
}

// Publish sends m as a persistent message with its topic as the routing key,
// and returns nil once every queue that it was routed to has confirmed it.
// Concurrent calls share the wait.
//
// The error matches [onceward.ErrNoRoute] if no queue is bound to the topic,
// and [onceward.ErrPermanent] if AMQP cannot carry m. It matches
// [onceward.ErrUnavailable] if ctx ended or the server is down, silent or
// blocking publishers: m may have arrived all the same. Any other error is the
// server's rejection of m.
func (b *Broker) Publish(ctx context.Context, m onceward.Message) error {
	publishing, err := encode(m)
	if err == nil {
		err = b.send(ctx, outgoing{b.cfg.Exchange, m.Topic, publishing})
	}
	if err != nil {
		return fmt.Errorf("rabbitmq: publish to %q: %w", m.Topic, err)
	}
	return nil
}

func (b *Broker) send(ctx context.Context, out outgoing) error {
	if err := acquire(ctx, b.inFlight); err != nil {
		return err
	}
	defer func() { <-b.inFlight }()
	pc, err := b.connected(ctx)
	if err != nil {
		return err
	}
	// Properties that overflow their one frame would cost everyone the connection.
	if frame := pc.conn.Config.FrameSize; frame > 0 {
		if err := check.Size("the AMQP header frame", headerFrameSize(out.Publishing), frame); err != nil {
			return onceward.Permanent(err)
		}
	}
	err = pc.sharedChannel().publish(ctx, out, b.cfg.Timeout)
	if _, refused := errors.AsType[refusedError](err); refused {
		return b.sendAlone(ctx, pc, out)
	}
	return err
}

// sendAlone repeats a publish on a channel of its own. When the server closes
// a channel it does not say over which message, and this is how to find out.
func (b *Broker) sendAlone(ctx context.Context, pc *publishConn, out outgoing) error {
	if err := acquire(ctx, b.alone); err != nil {
		return err
	}
	cc := pc.openConfirmChannel()
	err := cc.publish(ctx, out, b.cfg.Timeout)
	go func() {
		cc.close()
		<-b.alone
	}()

	refused, ok := errors.AsType[refusedError](err)
	if ok && !blamesMessage(refused.reply) {
		pc.fail(err) // the next connection declares the exchange again
		return onceward.Unavailable(err)
	}
	return err
}

// blamesMessage tells a message that is too large or has a forbidden topic from
// a missing exchange or permission, which would stop any message.
func blamesMessage(reply *amqp.Error) bool {
	return reply.Code == amqp.PreconditionFailed || reply.Code == amqp.ContentTooLarge ||
		reply.Code == amqp.AccessRefused && strings.Contains(reply.Reason, "access to topic")
}

func acquire(ctx context.Context, semaphore chan<- struct{}) error {
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-ctx.Done():
		return onceward.Unavailable(ctx.Err())
	}
}
