package recycle

import "encoding/binary"

// Whole messages of the protocol, and the code that marks a cancel request.
const (
	loggedIn   = "R\x00\x00\x00\x08\x00\x00\x00\x00"
	ready      = "Z\x00\x00\x00\x05I"
	terminate  = "X\x00\x00\x00\x04"
	cancelCode = "\x04\xd2\x16\x2e"
)

// Kinds of message.
const (
	query          = 'Q'
	syncPoint      = 'S'
	password       = 'p'
	backendKeyData = 'K'
	readyForQuery  = 'Z'
)

const headerSize = 5 // a kind, then a length that counts itself

func bodySize(header []byte) int { return max(0, int(binary.BigEndian.Uint32(header[1:]))-4) }

// traffic follows a session, to tell when the server is waiting for a command.
type traffic struct {
	requests, replies splitter

	owed          int  // times that the server has yet to say that it is ready
	unsynced      bool // the client is part of the way through an extended query
	inTransaction bool
	broken        bool // a write failed
}

func (t *traffic) idle() bool {
	return t.owed == 0 && !t.unsynced && !t.broken && t.requests.have == 0 && t.replies.have == 0
}

func (t *traffic) sent(chunk []byte) {
	t.requests.split(chunk, func(kind, _ byte) {
		switch kind {
		case query, syncPoint:
			t.owed, t.unsynced = t.owed+1, false
		case password:
		default:
			t.unsynced = true
		}
	})
}

func (t *traffic) received(chunk []byte) {
	t.replies.split(chunk, func(kind, last byte) {
		if kind == readyForQuery {
			t.owed, t.inTransaction = t.owed-1, last != 'I'
		}
	})
}

// splitter finds the messages in a stream, however it is cut into chunks.
type splitter struct {
	header    [headerSize]byte
	have      int // bytes of the header; zero between messages
	remaining int // bytes of the body
}

// split calls ended with the kind and the last byte of each message that chunk ends.
func (s *splitter) split(chunk []byte, ended func(kind, last byte)) {
	for len(chunk) > 0 {
		var n int
		if s.have < headerSize {
			n = copy(s.header[s.have:], chunk)
			s.have += n
			s.remaining = bodySize(s.header[:])
		} else {
			n = min(s.remaining, len(chunk))
			s.remaining -= n
		}
		if s.have == headerSize && s.remaining == 0 {
			s.have = 0
			ended(s.header[0], chunk[n-1])
		}
		chunk = chunk[n:]
	}
}
