package rabbitmq

import (
	"net"
	"runtime"
	"sync"

	"github.com/onceward/onceward/internal/work/loop"
)

// backlogBytes is how much may wait to be written before publishes are held.
const backlogBytes = 256 << 10

// socket is a connection whose Write only fills a buffer. The client library
// flushes every message, holding its locks: this way many messages share one
// system call, and a server that stops reading blocks nobody inside the library.
type socket struct {
	net.Conn
	wake   chan struct{}
	room   chan struct{} // signalled when the backlog has been taken
	closed chan struct{}
	once   sync.Once

	mu      sync.Mutex
	backlog []byte
}

func newSocket(conn net.Conn) *socket {
	s := &socket{Conn: conn, wake: make(chan struct{}, 1), room: make(chan struct{}, 1), closed: make(chan struct{})}
	go s.flush()
	return s
}

func (s *socket) Write(p []byte) (int, error) {
	select {
	case <-s.closed:
		return 0, net.ErrClosed
	default:
	}
	s.mu.Lock()
	s.backlog = append(s.backlog, p...)
	s.mu.Unlock()
	loop.Signal(s.wake)
	return len(p), nil
}

func (s *socket) full() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.backlog) >= backlogBytes
}

func (s *socket) flush() {
	defer s.Close() // which is how the reader learns of a failed write
	var batch []byte
	for {
		select {
		case <-s.wake:
		case <-s.closed:
			return
		}
		runtime.Gosched() // lets writers that are ready join this batch
		s.mu.Lock()
		batch, s.backlog = s.backlog, batch[:0]
		s.mu.Unlock()
		loop.Signal(s.room)
		if len(batch) == 0 {
			continue
		}
		if _, err := s.Conn.Write(batch); err != nil {
			return
		}
		if cap(batch) > 4*backlogBytes {
			batch = nil // one large message must not pin its memory
		}
	}
}

func (s *socket) Close() error {
	s.once.Do(func() { close(s.closed) })
	return s.Conn.Close()
}
