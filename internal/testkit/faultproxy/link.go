package faultproxy

import (
	"context"
	"io"
	"net"
	"slices"
	"time"
)

const (
	chunkSize = 32 << 10

	// settleTime is how long a doomed link stays open after the first dropped
	// byte. That byte may answer an earlier request in a pipeline, and the
	// server must still get to the one that matched.
	settleTime = 100 * time.Millisecond
)

// link is one client's connection and its counterpart to the server.
type link struct {
	proxy      *Proxy
	client     net.Conn
	target     string // the server's host and port
	cancelDial context.CancelFunc
	commits    commitScanner // used by forwardReplies alone

	// Guarded by proxy.mu.
	server net.Conn
	isCut  bool
	doomed chan struct{} // the sprung trap's signal; set once replies are to be lost
	tail   []byte        // the end of the last request chunk, for a match that spans two
}

func (l *link) run(ctx context.Context) {
	defer l.cut()
	if !l.waitWhile(silent) {
		return
	}
	server, err := l.proxy.dial(ctx, "tcp", l.target)
	if err != nil {
		return
	}
	defer func() { _ = server.Close() }()
	l.proxy.mu.Lock()
	l.server = server
	isCut := l.isCut
	l.proxy.mu.Unlock()
	if isCut {
		return
	}
	l.proxy.running.Go(func() { l.forwardRequests(server) })
	l.forwardReplies(server)
}

func (l *link) forwardRequests(server net.Conn) {
	defer l.cut()
	buf := make([]byte, chunkSize)
	for {
		n, err := l.client.Read(buf)
		if !l.waitWhile(silent, notReading) || err != nil {
			return
		}
		l.watchRequest(buf[:n])
		if _, err := server.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (l *link) forwardReplies(server net.Conn) {
	buf := make([]byte, chunkSize)
	for {
		n, err := server.Read(buf)
		if !l.waitWhile(silent) || err != nil {
			return
		}
		if l.watchReply(buf[:n]) {
			_ = server.SetReadDeadline(time.Now().Add(settleTime))
			_, _ = io.Copy(io.Discard, server)
			return
		}
		if _, err := l.client.Write(buf[:n]); err != nil {
			return
		}
	}
}

// waitWhile blocks while the proxy is in one of the modes, and reports whether
// the link is still whole.
func (l *link) waitWhile(modes ...mode) bool {
	p := l.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	for !l.isCut && slices.Contains(modes, p.mode) {
		p.changed.Wait()
	}
	return !l.isCut
}

func (l *link) cut() {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	l.cutLocked()
}

func (l *link) cutLocked() {
	if l.isCut {
		return
	}
	l.isCut = true
	if l.doomed != nil {
		close(l.doomed)
	}
	l.cancelDial()
	_ = l.client.Close()
	if l.server != nil {
		_ = l.server.Close()
	}
	delete(l.proxy.links, l)
	l.proxy.changed.Broadcast()
}
