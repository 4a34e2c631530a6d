// Package recycle gives the PostgreSQL process of a client that has gone to the next.
//
// PostgreSQL forks a process for each connection, which then fills its caches. That
// costs several times what most tests do. When a client leaves a process that is
// waiting for a command, the server rolls back and drops the session's state, and
// so do ROLLBACK and DISCARD ALL. Any other connection is really closed.
package recycle

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

// patience bounds a dial or a reset.
const patience = time.Minute

// Suits reports whether url is the shared database, with no pooler before it.
func Suits(url string) bool {
	return url == os.Getenv("ONCEWARD_TEST_POSTGRES") && !testenv.Pooled()
}

// Dial returns a connection to PostgreSQL. It reaches the server at the first write,
// which says what session the client wants.
func Dial(_ context.Context, network, address string) (net.Conn, error) {
	opened := make(chan struct{})
	return &conn{remote: addr{network, address}, opened: opened, settle: sync.OnceFunc(func() { close(opened) })}, nil
}

type addr struct{ network, address string }

func (a addr) Network() string { return a.network }
func (a addr) String() string  { return a.address }

// conn is one client's use of a process.
type conn struct {
	remote addr

	open   sync.Once
	opened chan struct{} // closed once there is a server, or will be none
	settle func()        // closes opened

	// Each is held for a whole call, so that Close can wait for it.
	reading, writing sync.Mutex

	mu              sync.Mutex
	server          net.Conn
	process         *process // nil if the connection can never be reused
	unread          []byte   // of the greeting, for a client that took a process over
	readBy, writeBy time.Time
	traffic         traffic
	cancelled       bool // a cancel request may still be on its way to the process
	closed, reused  bool
}

// clients maps each cancel key to its conn. Every client of a process has a key of
// its own, so that a late request cannot cancel the next client's query.
var clients sync.Map

func (c *conn) Write(b []byte) (n int, err error) {
	first := false
	c.open.Do(func() {
		defer c.settle()
		first, err = true, c.connect(b)
	})
	switch {
	case first && err != nil:
		return 0, err
	case first:
		return len(b), nil
	}

	c.writing.Lock()
	c.mu.Lock()
	gone := c.closed || c.server == nil
	leaving := c.reusable() && string(b) == terminate
	if !gone && !leaving && c.process != nil {
		c.traffic.sent(b)
	}
	c.mu.Unlock()
	switch {
	case gone:
		err = net.ErrClosed
	case !leaving:
		if n, err = c.server.Write(b); err != nil {
			c.mu.Lock()
			c.traffic.broken = true
			c.mu.Unlock()
		}
	}
	c.writing.Unlock()
	if leaving && !gone {
		return len(b), c.Close()
	}
	return n, err
}

// connect acts on a client's first packet.
func (c *conn) connect(packet []byte) error {
	var startup pgproto3.StartupMessage
	var p *process
	switch {
	case len(packet) < 8 || int(binary.BigEndian.Uint32(packet)) != len(packet):
	case string(packet[4:8]) == cancelCode:
		if packet = redirectCancel(packet); packet == nil {
			return nil
		}
	case startup.Decode(packet[4:]) == nil:
		settings := fmt.Sprint(c.remote, startup)
		if p = spare.take(settings); p != nil {
			return c.resume(p)
		}
		p = &process{settings: settings}
	}

	server, err := net.DialTimeout(c.remote.network, c.remote.address, patience)
	if err != nil {
		return err
	}
	if p != nil {
		p.conn = server
	}
	c.mu.Lock()
	c.traffic.owed = 1
	err = c.attach(server, p)
	c.mu.Unlock()
	if err == nil {
		_, err = server.Write(packet)
	}
	return err
}

// redirectCancel returns the cancel request to send for a client's, or nil if that
// client's session has ended.
func redirectCancel(packet []byte) []byte {
	found, ok := clients.Load(string(packet[8:]))
	if !ok {
		return packet
	}
	c := found.(*conn)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reused {
		return nil
	}
	c.cancelled = true
	return slices.Concat(packet[:8], c.process.cancelKey)
}

func (c *conn) resume(p *process) error {
	const pidSize = 4
	key := slices.Clone(p.cancelKey)
	_, _ = rand.Read(key[pidSize:]) // never fails
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unread = bytes.Replace(p.greeting, p.cancelKey, key, 1)
	clients.Store(string(key), c)
	return c.attach(p.conn, p)
}

func (c *conn) attach(server net.Conn, p *process) error {
	if c.closed {
		_ = server.Close()
		return net.ErrClosed
	}
	c.server, c.process = server, p
	return c.applyDeadlines()
}

func (c *conn) Read(b []byte) (int, error) {
	<-c.opened
	c.reading.Lock()
	defer c.reading.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return 0, net.ErrClosed
	case c.server == nil:
		return 0, io.EOF
	case len(c.unread) > 0:
		n := copy(b, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	c.mu.Unlock()
	n, err := c.server.Read(b)
	c.mu.Lock()
	if p := c.process; p != nil {
		c.traffic.received(b[:n])
		if p.cancelKey == nil && p.greet(b[:n]) {
			clients.Store(string(p.cancelKey), c)
		}
	}
	if err != nil && c.closed {
		err = net.ErrClosed
	}
	return n, err
}

func (c *conn) reusable() bool {
	return c.process != nil && c.process.cancelKey != nil && !c.cancelled && c.traffic.idle()
}

func (c *conn) Close() error {
	c.mu.Lock()
	closed, server := c.closed, c.server
	c.closed = true
	c.mu.Unlock()
	c.settle()
	if closed || server == nil {
		return nil
	}

	_ = server.SetDeadline(time.Unix(1, 0))
	c.reading.Lock()
	defer c.reading.Unlock()
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reused = c.reusable() && c.process.reset(c.traffic.inTransaction); c.reused {
		spare.put(c.process)
		return nil
	}
	return server.Close()
}

func (c *conn) LocalAddr() net.Addr  { return addr{network: c.remote.network} }
func (c *conn) RemoteAddr() net.Addr { return c.remote }

func (c *conn) SetDeadline(t time.Time) error      { return c.setDeadlines(t, &c.readBy, &c.writeBy) }
func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadlines(t, &c.readBy) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadlines(t, &c.writeBy) }

// setDeadlines keeps a client that has gone from reaching the next one's connection.
func (c *conn) setDeadlines(t time.Time, which ...*time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	for _, deadline := range which {
		*deadline = t
	}
	return c.applyDeadlines()
}

func (c *conn) applyDeadlines() error {
	if c.server == nil {
		return nil
	}
	if err := c.server.SetReadDeadline(c.readBy); err != nil {
		return err
	}
	return c.server.SetWriteDeadline(c.writeBy)
}
