// Package faultproxy is a loopback TCP proxy that breaks connections on demand,
// so that a test can have an outage without disturbing a server that it shares.
package faultproxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"sync"
	"testing"

	"github.com/onceward/onceward/internal/testkit/recycle"
)

// Proxy forwards connections to one server, or to the nodes of one Redis
// Cluster, which then fail together. It is safe for concurrent use.
type Proxy struct {
	url       string
	postgres  bool
	dial      func(ctx context.Context, network, address string) (net.Conn, error)
	listeners []net.Listener // one for each node
	running   sync.WaitGroup

	mu          sync.Mutex
	changed     *sync.Cond // the mode was set, or a link was cut
	mode        mode
	closed      bool
	refusals    int // left of RefuseNext
	links       map[*link]struct{}
	replyTraps  []replyTrap
	commitTraps []chan struct{}
}

// New starts a proxy to the server at serverURL, and closes it when the test
// ends.
func New(t testing.TB, serverURL string) *Proxy {
	t.Helper()
	p, err := Start(serverURL)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

// Start starts a proxy to the server at serverURL. The URL needs a port unless
// its scheme is postgres, redis or amqp. A Redis URL may name more nodes in addr
// parameters. The caller must call Close.
func Start(serverURL string) (*Proxy, error) {
	u, err := url.Parse(serverURL)
	if err != nil || u.Hostname() == "" {
		// The URL may hold a password, so it stays out of the message.
		return nil, errors.New("faultproxy: the server's URL must have the form scheme://host:port")
	}
	port := u.Port()
	if port == "" {
		port = map[string]string{"postgres": "5432", "postgresql": "5432", "redis": "6379", "amqp": "5672"}[u.Scheme]
	}
	if port == "" {
		return nil, fmt.Errorf("faultproxy: a URL with scheme %q needs a port", u.Scheme)
	}

	p := &Proxy{
		postgres: u.Scheme == "postgres" || u.Scheme == "postgresql",
		dial:     new(net.Dialer).DialContext,
		links:    make(map[*link]struct{}),
	}
	if recycle.Suits(serverURL) {
		p.dial = recycle.Dial
	}
	p.changed = sync.NewCond(&p.mu)
	if query := u.Query(); p.postgres && !query.Has("sslmode") {
		// By default clients try TLS, which would hide the replies from us.
		query.Set("sslmode", "disable")
		u.RawQuery = query.Encode()
	}
	if u.Host, err = p.listen(net.JoinHostPort(u.Hostname(), port)); err != nil {
		return nil, err
	}
	if query := u.Query(); u.Scheme == "redis" && query.Has("addr") {
		for i, node := range query["addr"] {
			if query["addr"][i], err = p.listen(node); err != nil {
				p.Close()
				return nil, err
			}
		}
		u.RawQuery = query.Encode()
	}
	p.url = u.String()
	return p, nil
}

// listen returns a new address that leads to target.
func (p *Proxy) listen(target string) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("faultproxy: %w", err)
	}
	p.listeners = append(p.listeners, listener)
	p.running.Go(func() { p.accept(listener, target) })
	return listener.Addr().String(), nil
}

// URL returns the server's URL with the proxy's address in it.
func (p *Proxy) URL() string { return p.url }

// Addr returns the proxy's host and port.
func (p *Proxy) Addr() string { return p.listeners[0].Addr().String() }

// Close cuts every connection, and returns when the proxy's goroutines have
// ended. It may be called more than once.
func (p *Proxy) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	for _, listener := range p.listeners {
		_ = listener.Close()
	}
	p.Cut()
	p.running.Wait()
}

func (p *Proxy) accept(listener net.Listener, target string) {
	for {
		client, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		p.mu.Lock()
		if p.closed || p.mode == refusing || p.refusals > 0 {
			p.refusals = max(p.refusals-1, 0)
			_ = client.Close()
		} else {
			ctx, cancel := context.WithCancel(context.Background())
			l := &link{proxy: p, client: client, target: target, cancelDial: cancel}
			p.links[l] = struct{}{}
			p.running.Go(func() { l.run(ctx) })
		}
		p.mu.Unlock()
	}
}
