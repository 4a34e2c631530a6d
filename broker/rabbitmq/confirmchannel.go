package rabbitmq

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
)

// confirmChannel is a channel in confirm mode, with any number of publishes in flight.
type confirmChannel struct {
	publishing *publishConn

	ready   chan struct{} // closed once ch and returns are set
	ch      *amqp.Channel
	returns chan amqp.Return

	closed  chan struct{} // closed once refusal is set
	refusal *amqp.Error   // why the server closed the channel, if it did

	mu       sync.Mutex
	serial   uint64
	returned map[string]bool // by tag, for the publishes in flight
}

// refusedError reports that the server closed a channel, over some message on it.
type refusedError struct{ reply *amqp.Error }

func (e refusedError) Error() string { return "the broker refused a message: " + e.reply.Reason }
func (e refusedError) Unwrap() error { return e.reply }

var errNacked = errors.New("the broker rejected the message: a queue is full or failing")

// openPipe returns at once, so that callers can stop waiting when they must.
func (pc *publishConn) openConfirmChannel() *confirmChannel {
	cc := &confirmChannel{publishing: pc, ready: make(chan struct{}), closed: make(chan struct{}), returned: map[string]bool{}}
	go func() {
		defer close(cc.closed)
		ch, err := pc.conn.Channel()
		if err == nil {
			err = ch.Confirm(false)
		}
		if err != nil {
			pc.fail(fmt.Errorf("open a channel: %w", err))
			return
		}
		cc.ch, cc.returns = ch, ch.NotifyReturn(make(chan amqp.Return, 2*maxInFlight))
		closes := ch.NotifyClose(make(chan *amqp.Error, 1))
		close(cc.ready)
		if reason := <-closes; pc.conn.IsClosed() {
			pc.fail(linkLost(reason))
		} else {
			cc.refusal = reason
		}
	}()
	return cc
}

func (cc *confirmChannel) isClosed() bool {
	select {
	case <-cc.closed:
		return true
	default:
		return false
	}
}

func (cc *confirmChannel) close() {
	select {
	case <-cc.ready:
		_ = cc.ch.Close()
	case <-cc.closed:
	}
}

// publish sends out, and waits for the server's verdict on it.
func (cc *confirmChannel) publish(ctx context.Context, out outgoing, timeout time.Duration) error {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	w := waiter{ctx: ctx, publishing: cc.publishing, flowing: cc.publishing.flow(), overdue: timer.C}
	if err := w.receive(cc.ready); err != nil {
		return err
	}

	// A return carries no delivery tag, and message ids can repeat.
	tag := cc.track()
	defer cc.forget(tag)
	out.Headers[headerPublish] = tag

	confirm, err := cc.write(w, out)
	if err != nil {
		return err
	}
	if confirm != nil {
		if err := w.receive(confirm.Done()); err != nil {
			return err
		}
		if confirm.Acked() {
			return cc.routed(tag)
		}
		// The library also reports a closed channel as a nack.
		if !cc.ch.IsClosed() {
			return errNacked
		}
	}
	if err := w.receive(cc.closed); err != nil {
		return err
	}
	if cc.refusal != nil {
		return refusedError{cc.refusal}
	}
	return onceward.Unavailable(errors.Join(amqp.ErrClosed, context.Cause(cc.publishing.life)))
}

// write returns neither a confirmation nor an error if the channel is closed.
func (cc *confirmChannel) write(w waiter, out outgoing) (*amqp.DeferredConfirmation, error) {
	pc := cc.publishing
	if err := w.wait(nil, pc.turn); err != nil {
		return nil, err
	}
	defer func() { <-pc.turn }()
	for pc.socket.full() {
		if err := w.receive(pc.socket.room); err != nil {
			return nil, err
		}
	}
	confirm, err := cc.ch.PublishWithDeferredConfirm(out.exchange, out.key, true, false, out.Publishing)
	if err != nil && !cc.ch.IsClosed() {
		pc.fail(fmt.Errorf("write: %w", err))
		return nil, onceward.Unavailable(err)
	}
	return confirm, nil
}

func (cc *confirmChannel) track() (tag string) {
	cc.mu.Lock()
	defer cc.mu.Unlock()
	cc.collectReturns()
	cc.serial++
	tag = strconv.FormatUint(cc.serial, 36)
	cc.returned[tag] = false
	return tag
}

func (cc *confirmChannel) forget(tag string) {
	cc.mu.Lock()
	defer cc.mu.Unlock()
	delete(cc.returned, tag)
}

// routed says whether a queue took a confirmed message. The server returns a
// message before it confirms it, so a return is waiting by now or never comes.
func (cc *confirmChannel) routed(tag string) error {
	cc.mu.Lock()
	defer cc.mu.Unlock()
	cc.collectReturns()
	if cc.returned[tag] {
		return fmt.Errorf("%w: no queue takes the message", onceward.ErrNoRoute)
	}
	if cause := context.Cause(cc.publishing.life); errors.Is(cause, errReturnsLost) {
		return onceward.Unavailable(cause)
	}
	return nil
}

var errReturnsLost = errors.New("more messages came back than could be tracked")

func (cc *confirmChannel) collectReturns() {
	if len(cc.returns) == cap(cc.returns) {
		cc.publishing.fail(errReturnsLost) // the library drops what does not fit
	}
	for len(cc.returns) > 0 {
		tag, _ := (<-cc.returns).Headers[headerPublish].(string)
		if _, waiting := cc.returned[tag]; waiting {
			cc.returned[tag] = true
		}
	}
}

// waiter holds everything that can end one publish's wait early.
type waiter struct {
	ctx        context.Context
	publishing *publishConn
	flowing    context.Context
	overdue    <-chan time.Time
}

func (w waiter) receive(c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	default:
		return w.wait(c, nil)
	}
}

// wait blocks until it can receive from one channel or send to the other.
func (w waiter) wait(receive <-chan struct{}, send chan<- struct{}) error {
	if w.flowing.Err() == nil && w.ctx.Err() == nil {
		select {
		case <-receive:
			return nil
		case send <- struct{}{}:
			return nil
		case <-w.overdue:
			w.publishing.fail(errSilent)
		case <-w.flowing.Done():
		case <-w.ctx.Done():
		}
	}
	if w.ctx.Err() != nil {
		return onceward.Unavailable(w.ctx.Err())
	}
	return onceward.Unavailable(context.Cause(w.flowing))
}
