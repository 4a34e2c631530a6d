package testdb

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// PostgreSQL forks a process for each connection, which then fills its caches.
// That costs several times what most tests do. So a connection that a client closes
// politely, outside a transaction, is reset and given to the next client. Any other
// is closed, so that a lost connection is still lost.

// recycle has config's connections take over those of earlier tests.
func recycle(config *pgconn.Config) {
	if config.TLSConfig != nil {
		return
	}
	dial := config.DialFunc
	settings := fmt.Sprint(config.User, config.Database, config.RuntimeParams)
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if network == cancelNetwork {
			return dial(ctx, "tcp", address)
		}
		if network != "tcp" {
			return dial(ctx, network, address)
		}
		key := address + settings
		for old := spare.take(key); old != nil; old = spare.take(key) {
			if reset(old.Conn) { // or else something has ended it since
				return &session{Conn: old.Conn, key: key, greeting: old.greeting, greeted: true, unread: old.greeting, resumed: true}, nil
			}
			_ = old.Conn.Close()
		}
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &session{Conn: conn, key: key}, nil
	}
}

// spare is the connections that wait for a client, oldest first.
var spare spareSessions

type spareSessions struct {
	mu   sync.Mutex
	list []*session
}

func (s *spareSessions) take(key string) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := len(s.list) - 1; i >= 0; i-- {
		if found := s.list[i]; found.key == key {
			s.list = append(s.list[:i], s.list[i+1:]...)
			return found
		}
	}
	return nil
}

func (s *spareSessions) put(conn *session) {
	const most = 24
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.list = append(s.list, conn); len(s.list) > most {
		_ = s.list[0].Conn.Close()
		s.list = s.list[1:]
	}
}

// The protocol's messages for a login that succeeded, a server that is outside a
// transaction, and a client that is leaving.
var (
	loggedIn  = []byte("R\x00\x00\x00\x08\x00\x00\x00\x00")
	ready     = []byte("Z\x00\x00\x00\x05I")
	terminate = []byte("X\x00\x00\x00\x04")
)

// session is one client's use of a connection.
type session struct {
	net.Conn
	key string

	mu       sync.Mutex
	greeting []byte // what the server said until it was first ready
	greeted  bool
	unread   []byte // of the greeting, for a client that took the connection over
	resumed  bool   // and whose login is still to be dropped
	reading  int
	idle     bool // the server's last word was ready, and nothing was sent since
	left     bool // the client said goodbye while it was idle
	closed   bool
}

func (s *session) Read(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.left {
		return 0, net.ErrClosed
	}
	if len(s.unread) > 0 {
		n := copy(b, s.unread)
		s.unread = s.unread[n:]
		s.idle = len(s.unread) == 0
		return n, nil
	}
	s.reading++
	s.mu.Unlock()
	n, err := s.Conn.Read(b)
	s.mu.Lock()
	s.reading--
	s.idle = err == nil && bytes.HasSuffix(b[:n], ready)
	if !s.greeted {
		s.greeting = append(s.greeting, b[:n]...)
		if at := bytes.Index(s.greeting, loggedIn); at >= 0 && bytes.HasSuffix(s.greeting, ready) {
			s.greeting, s.greeted = s.greeting[at:], true
		}
	}
	return n, err
}

func (s *session) Write(b []byte) (int, error) {
	s.mu.Lock()
	gone := s.closed || s.left
	s.left = s.left || s.idle && s.greeted && s.reading == 0 && bytes.Equal(b, terminate)
	drop := s.left || s.resumed
	s.idle, s.resumed = false, false
	s.mu.Unlock()
	switch {
	case gone:
		return 0, net.ErrClosed
	case drop:
		return len(b), nil
	}
	return s.Conn.Write(b)
}

// SetDeadline keeps a client that has gone from reaching the next one's connection.
func (s *session) SetDeadline(t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	return s.Conn.SetDeadline(t)
}

func (s *session) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	if s.closed = true; s.left && reset(s.Conn) {
		spare.put(s)
		return nil
	}
	return s.Conn.Close()
}

// cancelNetwork marks the address that pgx dials to cancel a query, which needs a
// new connection.
const cancelNetwork = "cancel"

type cancelAddr struct{ net.Addr }

func (cancelAddr) Network() string { return cancelNetwork }

func (s *session) RemoteAddr() net.Addr { return cancelAddr{s.Conn.RemoteAddr()} }

// reset drops all of a session's state, and reports false if anything else was said.
func reset(conn net.Conn) bool {
	client := pgproto3.NewFrontend(conn, conn)
	client.Send(&pgproto3.Query{String: "DISCARD ALL"})
	if conn.SetDeadline(time.Now().Add(Patience)) != nil || client.Flush() != nil {
		return false
	}
	reply, _ := client.Receive()
	if done, ok := reply.(*pgproto3.CommandComplete); !ok || string(done.CommandTag) != "DISCARD ALL" {
		return false
	}
	reply, _ = client.Receive()
	_, ok := reply.(*pgproto3.ReadyForQuery)
	return ok && conn.SetDeadline(time.Time{}) == nil
}
