package faultproxy

import (
	"encoding/binary"
	"strings"
)

const (
	headerSize = 5  // a type byte, then a length that counts itself
	maxTagSize = 64 // more than any command tag that matters here
)

// commitScanner follows the messages that a PostgreSQL server sends, however
// they are split into chunks, so that a row's text is never taken for a tag.
type commitScanner struct {
	header    []byte
	body      []byte // the start of the current message's body
	remaining int    // bytes of that body still to come
	wrote     bool
}

// scan reports whether chunk completes the COMMIT tag of a transaction that wrote.
func (s *commitScanner) scan(chunk []byte) (committed bool) {
	for len(chunk) > 0 {
		if len(s.header) < headerSize {
			n := min(headerSize-len(s.header), len(chunk))
			s.header, chunk = append(s.header, chunk[:n]...), chunk[n:]
			if len(s.header) < headerSize {
				break
			}
			s.remaining = max(0, int(binary.BigEndian.Uint32(s.header[1:]))-4)
		}
		n := min(s.remaining, len(chunk))
		s.body = append(s.body, chunk[:min(n, maxTagSize-len(s.body))]...)
		s.remaining, chunk = s.remaining-n, chunk[n:]
		if s.remaining == 0 {
			committed = s.endMessage() || committed
		}
	}
	return committed
}

func (s *commitScanner) endMessage() (committed bool) {
	kind, body := s.header[0], strings.TrimSuffix(string(s.body), "\x00")
	s.header, s.body = s.header[:0], s.body[:0]

	const commandComplete, readyForQuery = 'C', 'Z'
	switch kind {
	case readyForQuery:
		// The ROLLBACK tag cannot mark the end: a savepoint's has it too.
		if body == "I" {
			s.wrote = false
		}
	case commandComplete:
		switch command, _, _ := strings.Cut(body, " "); command {
		case "INSERT", "UPDATE", "DELETE", "MERGE", "COPY":
			s.wrote = s.wrote || !strings.HasSuffix(body, " 0")
		case "COMMIT":
			committed, s.wrote = s.wrote, false
		}
	}
	return committed
}
