package rabbitmq

import (
	"context"
	"errors"
	"net"
	"runtime"
	"sync"
	"time"

	wmamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/onceward/onceward/internal/work/loop"
)

// subscription is a consumer's time on one connection. Any fault ends it, and
// the server requeues what it had not settled.
type subscription struct {
	*Consumer
	declared  bool
	marshaler marshaler

	declaring chan struct{} // a lock that a context can give up on
	delays    sync.Map      // the delays whose queues are known to exist
	detours   sync.Map      // for a delay whose queue was silent, how many steps longer to wait
}

func newSubscription(c *Consumer) *subscription {
	return &subscription{Consumer: c, declaring: make(chan struct{}, 1)}
}

// run returns why the subscription ended.
func (s *subscription) run(ctx context.Context) error {
	b := s.queue.broker
	if b.life.Err() != nil {
		return errClosed
	}
	graceful, cancel := loop.Grace(ctx, s.cfg.ShutdownTimeout)
	defer cancel()
	work, fail := context.WithCancelCause(graceful)
	defer fail(nil)
	defer context.AfterFunc(b.life, func() { fail(errClosed) })()

	d := b.newDialer()
	defer d.cut()
	keepOpen := context.AfterFunc(ctx, d.cut) // there is nothing to drain yet
	defer keepOpen()
	subscriber, err := wmamqp.NewSubscriber(s.config(d), &faultLog{fail: fail})
	if err != nil {
		return err
	}
	var workers sync.WaitGroup
	defer loop.Abandon(work, workers.Wait)
	defer d.hangUp(subscriber.Close)

	streams, err := s.subscribe(d.cutOff, subscriber)
	if err != nil || !keepOpen() {
		return err
	}
	b.hooks.Log.DebugContext(ctx, "rabbitmq: consuming", "queue", s.queue.name)
	var serving sync.WaitGroup
	for _, stream := range streams {
		serving.Go(func() { s.serve(ctx, work, stream) })
	}
	workers.Go(func() {
		serving.Wait()
		fail(errDrained)
	})
	<-work.Done()
	return context.Cause(work)
}

var errDrained = errors.New("every worker has stopped")

// subscribe opens a stream for each worker, because Watermill hands over a
// stream's next message only when the last one is settled. A stream that waits for
// a lost connection ends only with its context, and Close waits for it.
func (s *subscription) subscribe(cutOff context.Context, subscriber *wmamqp.Subscriber) ([]<-chan *message.Message, error) {
	ch, err := subscriber.Connection().Channel()
	if err != nil {
		return nil, err
	}
	if err := s.queue.declare(ch); err != nil {
		return nil, err
	}
	s.declared = true
	if err := ch.Close(); err != nil {
		return nil, err
	}
	streams := make([]<-chan *message.Message, s.cfg.Concurrency)
	for i := range streams {
		if streams[i], err = subscriber.Subscribe(cutOff, s.queue.name); err != nil {
			return nil, err
		}
	}
	return streams, nil
}

// serve takes messages until ctx ends, and handles them in work.
func (s *subscription) serve(ctx, work context.Context, stream <-chan *message.Message) {
	for {
		select {
		case msg, ok := <-stream:
			if !ok || ctx.Err() != nil || work.Err() != nil {
				return // closing gives back what is not settled
			}
			if s.receive(ctx, work, s.marshaler.take(msg)) {
				msg.Ack()
			} else {
				// A nack comes straight back, so it must not come at full speed.
				loop.Sleep(ctx, time.Second)
				msg.Nack()
			}
			// This ends once the answer is written. Closing the subscriber any
			// sooner could turn an ack into a nack.
			<-msg.Context().Done()
		case <-ctx.Done():
			return
		case <-work.Done():
			return
		}
	}
}

func (s *subscription) config(d *dialer) wmamqp.Config {
	client, dialled := d.config(), false
	client.Dial = func(network, addr string) (net.Conn, error) {
		// A second dial comes from the goroutine in which Watermill reconnects.
		// That races with its subscribers, and if refused it blocks for ever,
		// even after Close. Run reconnects instead, so the goroutine ends here.
		if dialled {
			runtime.Goexit()
		}
		dialled = true
		return d.dial(network, addr)
	}
	same := func(name string) string { return name }
	return wmamqp.Config{
		Connection:      wmamqp.ConnectionConfig{AmqpURI: s.queue.broker.url, AmqpConfig: &client},
		Marshaler:       &s.marshaler,
		Exchange:        wmamqp.ExchangeConfig{GenerateName: same},
		Queue:           wmamqp.QueueConfig{GenerateName: same},
		QueueBind:       wmamqp.QueueBindConfig{GenerateRoutingKey: same},
		TopologyBuilder: declaredTopology{},
		// With more, a message could wait behind a slow one while workers idle.
		Consume: wmamqp.ConsumeConfig{Qos: wmamqp.QosConfig{PrefetchCount: 1}},
	}
}
