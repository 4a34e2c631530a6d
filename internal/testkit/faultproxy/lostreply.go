package faultproxy

import (
	"bytes"
	"slices"
)

// LoseReply loses one reply. The next request that contains match, in either
// ASCII case, reaches the server; the answer is dropped and that connection is
// cut. The returned channel is closed before the client sees the cut.
//
// Any bytes match: "commit" is also found in "read committed", and in a request
// that only prepares a statement. For PostgreSQL commits use LoseCommitReply.
func (p *Proxy) LoseReply(match []byte) <-chan struct{} {
	trap := replyTrap{match: appendLower(nil, match), fired: make(chan struct{})}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replyTraps = append(p.replyTraps, trap)
	return trap.fired
}

// LoseCommitReply loses PostgreSQL's reply to the next successful COMMIT of a
// transaction that wrote, and cuts that connection. The returned channel is
// closed before the client sees the cut.
//
// It reads the server's command tags, so it works with prepared statements and
// pipelines, but not through TLS. A transaction wrote if an INSERT, UPDATE,
// DELETE, MERGE or COPY reported at least one row. A write inside a SELECT does
// not show, and a statement outside a transaction block has no COMMIT.
func (p *Proxy) LoseCommitReply() <-chan struct{} {
	fired := make(chan struct{})
	p.mu.Lock()
	defer p.mu.Unlock()
	p.commitTraps = append(p.commitTraps, fired)
	return fired
}

type replyTrap struct {
	match []byte
	fired chan struct{}
}

// watchRequest dooms the link if chunk springs a trap. It runs before the chunk
// is forwarded, or the reply could slip past.
func (l *link) watchRequest(chunk []byte) {
	p := l.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.replyTraps) == 0 || l.doomed != nil || l.isCut {
		l.tail = nil
		return
	}
	text := appendLower(l.tail, chunk)
	longest := 0
	for i, trap := range p.replyTraps {
		if bytes.Contains(text, trap.match) {
			l.doomed = trap.fired
			p.replyTraps = slices.Delete(p.replyTraps, i, i+1)
			return
		}
		longest = max(longest, len(trap.match))
	}
	l.tail = text[max(0, len(text)-longest+1):]
}

// watchReply reports whether chunk is to be lost.
func (l *link) watchReply(chunk []byte) bool {
	p := l.proxy
	committed := p.postgres && l.commits.scan(chunk)
	p.mu.Lock()
	defer p.mu.Unlock()
	if committed && l.doomed == nil && !l.isCut && len(p.commitTraps) > 0 {
		l.doomed, p.commitTraps = p.commitTraps[0], p.commitTraps[1:]
	}
	return l.doomed != nil
}

// appendLower folds ASCII only: bytes.ToLower would rewrite binary data.
func appendLower(dst, src []byte) []byte {
	for _, b := range src {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		dst = append(dst, b)
	}
	return dst
}
