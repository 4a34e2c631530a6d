package rabbitmq

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
)

// redialPause is how long a failed dial answers for the publishes after it.
const redialPause = 250 * time.Millisecond

// publishConn is one connection for publishing. It is replaced, never repaired.
type publishConn struct {
	life context.Context
	fail context.CancelCauseFunc
	turn chan struct{} // held while a message is written

	ready    chan struct{} // closed once the fields below are set
	conn     *amqp.Connection
	socket   *socket
	redialAt time.Time // zero unless the dial failed

	mu      sync.Mutex
	flowing context.Context // ends with life, or when the server blocks publishers
	shared  *confirmChannel
}

// connected returns the current connection, dialling if there is none. Callers share
// the dial, so it does not depend on the ctx of any of them.
func (b *Broker) connected(ctx context.Context) (*publishConn, error) {
	b.mu.Lock()
	if b.life.Err() != nil {
		b.mu.Unlock()
		return nil, onceward.Unavailable(errClosed)
	}
	if b.publishing == nil || b.publishing.spent() {
		pc := &publishConn{turn: make(chan struct{}, 1), ready: make(chan struct{})}
		pc.life, pc.fail = context.WithCancelCause(b.life)
		pc.flowing = pc.life
		b.publishing = pc
		b.running.Go(func() { b.keep(pc) })
	}
	pc := b.publishing
	b.mu.Unlock()

	select {
	case <-pc.ready:
		return pc, onceward.Unavailable(context.Cause(pc.life))
	case <-ctx.Done():
		return nil, onceward.Unavailable(context.Cause(ctx))
	}
}

func (pc *publishConn) spent() bool {
	select {
	case <-pc.ready:
		return pc.life.Err() != nil && time.Now().After(pc.redialAt)
	default:
		return false
	}
}

// keep opens pc, and watches it until it fails.
func (b *Broker) keep(pc *publishConn) {
	d := b.newDialer()
	defer d.cut()
	if err := b.open(pc, d); err != nil {
		pc.fail(err)
		pc.redialAt = time.Now().Add(redialPause)
		close(pc.ready)
		return
	}
	closed := pc.conn.NotifyClose(make(chan *amqp.Error, 1))
	blocked := pc.conn.NotifyBlocked(make(chan amqp.Blocking, 4))
	block := pc.unblock()
	close(pc.ready)

	for pc.life.Err() == nil {
		select {
		case reason := <-closed:
			pc.fail(linkLost(reason))
		case alarm, ok := <-blocked:
			switch {
			case !ok:
				blocked = nil
			case alarm.Active:
				// The connection is kept: a new one would be blocked too, after
				// pushing more messages at a server that is out of room.
				block(fmt.Errorf("the broker blocks publishers: %s", alarm.Reason))
				b.hooks.Log.Warn("rabbitmq: the broker blocks publishers", "reason", alarm.Reason)
			default:
				block = pc.unblock()
				b.hooks.Log.Info("rabbitmq: the broker accepts publishers again")
			}
		case <-pc.life.Done():
		}
	}
	if b.life.Err() != nil {
		d.hangUp(pc.conn.Close)
		return
	}
	b.hooks.Log.Warn("rabbitmq: the publishing connection was lost", "error", context.Cause(pc.life))
}

func (b *Broker) open(pc *publishConn, d *dialer) (err error) {
	ctx, cancel := context.WithTimeoutCause(pc.life, b.cfg.Timeout, errSilent)
	defer cancel()
	defer context.AfterFunc(ctx, d.cut)()
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}()
	if pc.conn, err = d.connect(ctx); err != nil {
		return err
	}
	pc.socket = d.socket
	ch, err := pc.conn.Channel()
	if err != nil {
		return err
	}
	if err := b.declareExchange(ch); err != nil {
		return err
	}
	return ch.Close()
}

func (pc *publishConn) unblock() (block context.CancelCauseFunc) {
	pc.mu.Lock()
	defer pc.mu.Unlock()
	pc.flowing, block = context.WithCancelCause(pc.life)
	return block
}

func (pc *publishConn) flow() context.Context {
	pc.mu.Lock()
	defer pc.mu.Unlock()
	return pc.flowing
}

// sharedChannel returns the channel that publishes normally take.
func (pc *publishConn) sharedChannel() *confirmChannel {
	pc.mu.Lock()
	defer pc.mu.Unlock()
	if pc.shared == nil || pc.shared.isClosed() {
		pc.shared = pc.openConfirmChannel()
	}
	return pc.shared
}

var errSilent = errors.New("the broker did not answer in time")

func linkLost(reason *amqp.Error) error {
	if reason == nil {
		return errors.New("the connection was closed")
	}
	return fmt.Errorf("the connection was lost: %w", reason)
}
