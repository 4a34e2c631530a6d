package rabbitmq

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
)

// goodbyeTime is how long the server gets to answer a polite close.
const goodbyeTime = time.Second

// checkURL drops the parsers' errors, because they quote the password.
func checkURL(raw string) error {
	u, err := url.Parse(raw)
	if err == nil {
		_, err = amqp.ParseURI(raw)
	}
	// A stray @ means that part of the password was taken for the address.
	if err != nil || u.Host == "" || u.User == nil && strings.Contains(raw, "@") {
		return check.Invalid("the URL must have the form amqp[s]://user:password@host:port/vhost, with special characters percent-encoded")
	}
	return nil
}

// dialer opens one connection, and can break it at any moment. The client
// library takes no contexts, so that is the only way to interrupt it.
type dialer struct {
	broker *Broker
	socket *socket

	cutOff context.Context
	cut    context.CancelFunc
}

func (b *Broker) newDialer() *dialer {
	d := &dialer{broker: b}
	d.cutOff, d.cut = context.WithCancel(context.Background())
	return d
}

func (d *dialer) config() amqp.Config {
	return amqp.Config{Dial: d.dial, TLSClientConfig: d.broker.cfg.TLS.Clone()}
}

func (d *dialer) dial(network, addr string) (net.Conn, error) {
	deadline := time.Now().Add(d.broker.cfg.Timeout)
	conn, err := (&net.Dialer{Deadline: deadline}).DialContext(d.cutOff, network, addr)
	if err != nil {
		return nil, err
	}
	d.socket = newSocket(conn)
	context.AfterFunc(d.cutOff, func() { _ = d.socket.Close() })
	// The library lifts the deadline after the handshake.
	return d.socket, conn.SetDeadline(deadline)
}

// connect gives up when ctx ends, which has no hold on the connection afterwards.
func (d *dialer) connect(ctx context.Context) (*amqp.Connection, error) {
	defer context.AfterFunc(ctx, d.cut)()
	conn, err := amqp.DialConfig(d.broker.url, d.config())
	if err != nil {
		return nil, fmt.Errorf("connect: %w", err)
	}
	return conn, nil
}

// hangUp calls goodbye, and cuts the connection when that is done or overdue.
func (d *dialer) hangUp(goodbye func() error) {
	defer d.cut()
	defer time.AfterFunc(goodbyeTime, d.cut).Stop()
	_ = goodbye()
}

// withChannel runs fn on a connection of its own, which is cut if ctx ends.
func (b *Broker) withChannel(ctx context.Context, fn func(*amqp.Channel) error) (err error) {
	if b.life.Err() != nil {
		return errClosed
	}
	d := b.newDialer()
	defer d.cut()
	defer context.AfterFunc(ctx, d.cut)()
	defer context.AfterFunc(b.life, d.cut)()
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = onceward.Unavailable(ctx.Err())
		}
	}()

	conn, err := d.connect(ctx)
	if err != nil {
		return onceward.Unavailable(err)
	}
	defer d.hangUp(conn.Close)
	ch, err := conn.Channel()
	if err == nil {
		err = fn(ch)
	}
	if err == nil {
		err = ch.Close() // the answer shows that our acknowledgements arrived
	}
	if conn.IsClosed() {
		return onceward.Unavailable(err)
	}
	return err
}

// hasCode reports whether err is the server's reply with that code.
func hasCode(err error, code int) bool {
	reply, ok := errors.AsType[*amqp.Error](err)
	return ok && reply.Server && reply.Code == code
}
