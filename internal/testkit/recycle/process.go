package recycle

import (
	"bytes"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// process is a connection to the server, which outlasts its clients.
type process struct {
	conn      net.Conn
	settings  string // the server's address, and what the first client asked for
	greeting  []byte // what the server said from the login until it was first ready
	cancelKey []byte // set once the greeting is whole
}

// greet adds to the greeting, and reports whether it is now whole.
func (p *process) greet(chunk []byte) bool {
	p.greeting = append(p.greeting, chunk...)
	at := bytes.Index(p.greeting, []byte(loggedIn))
	if at < 0 || !bytes.HasSuffix(p.greeting, []byte(ready)) {
		return false
	}
	p.greeting = p.greeting[at:]
	for rest := p.greeting; len(rest) > 0; {
		size := headerSize + bodySize(rest)
		if rest[0] == backendKeyData {
			p.cancelKey = rest[headerSize:size]
		}
		rest = rest[size:]
	}
	return p.cancelKey != nil
}

// reset asks the server to end the session. As with a close, nobody waits for that.
func (p *process) reset(inTransaction bool) bool {
	client := pgproto3.NewFrontend(p.conn, p.conn)
	if inTransaction {
		client.Send(&pgproto3.Query{String: "ROLLBACK"})
	}
	client.Send(&pgproto3.Query{String: "DISCARD ALL"})
	return p.conn.SetDeadline(time.Now().Add(patience)) == nil && client.Flush() == nil
}

// isReset reports whether the reset went well, and nothing has ended the process since.
func (p *process) isReset() bool {
	client := pgproto3.NewFrontend(p.conn, p.conn)
	client.Send(&pgproto3.Query{})
	if p.conn.SetDeadline(time.Now().Add(patience)) != nil || client.Flush() != nil {
		return false
	}
	for discarded, answered := false, false; ; {
		switch reply, _ := client.Receive(); reply := reply.(type) {
		case *pgproto3.CommandComplete:
			discarded = string(reply.CommandTag) == "DISCARD ALL"
		case *pgproto3.EmptyQueryResponse:
			answered = true
		case *pgproto3.ReadyForQuery:
			if answered {
				return discarded
			}
		case *pgproto3.NotificationResponse, *pgproto3.ParameterStatus:
		default:
			return false
		}
	}
}

// spare is the processes that wait for a client, oldest first.
var spare spareProcesses

type spareProcesses struct {
	mu   sync.Mutex
	list []*process
}

func (s *spareProcesses) take(settings string) *process {
	for {
		p := s.pop(settings)
		if p == nil || p.isReset() {
			return p
		}
		_ = p.conn.Close()
	}
}

func (s *spareProcesses) pop(settings string) *process {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, p := range slices.Backward(s.list) {
		if p.settings == settings {
			s.list = slices.Delete(s.list, i, i+1)
			return p
		}
	}
	return nil
}

func (s *spareProcesses) put(p *process) {
	const most = 24
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.list = append(s.list, p); len(s.list) > most {
		_ = s.list[0].conn.Close()
		s.list = s.list[1:]
	}
}
