package rabbitmq_test

import (
	"io"
	"net"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// The frames with which a server announces a resource alarm and its end. A real
// alarm would stop every other user of the server.
const (
	blockedFrame   = "\x01\x00\x00\x00\x00\x00\x12\x00\x0a\x00\x3c\x0dlow on memory\xce"
	unblockedFrame = "\x01\x00\x00\x00\x00\x00\x04\x00\x0a\x00\x3d\xce"
)

// tap forwards one connection to the fixture's proxy, and hands over the
// client's side of it.
func (f *fixture) tap() (string, <-chan net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(f.t, err)
	server, err := net.Dial("tcp", f.proxy.Addr())
	require.NoError(f.t, err)
	clients := make(chan net.Conn, 1)
	var running sync.WaitGroup
	running.Go(func() {
		client, err := listener.Accept()
		if err != nil {
			return // the test ended before it connected
		}
		defer client.Close()
		clients <- client
		running.Go(func() { _, _ = io.Copy(server, client) })
		_, _ = io.Copy(client, server)
	})
	f.t.Cleanup(func() {
		_, _ = listener.Close(), server.Close()
		running.Wait()
	})
	u, err := url.Parse(f.proxy.URL())
	require.NoError(f.t, err)
	u.Host = listener.Addr().String()
	return u.String(), clients
}

func TestAnAlarmIsAnOutageUntilItClears(t *testing.T) {
	f := setUp(t)
	f.classic("#", nil)
	tapped, clients := f.tap()
	f.Broker = f.open(tapped, rabbitmq.Config{Timeout: time.Hour})
	f.send(numbered(1))
	client := testdb.Receive(t, clients)

	f.proxy.StopReading()
	failed := make(chan error)
	go func() { failed <- f.Publish(t.Context(), numbered(2)) }()
	_, err := io.WriteString(client, blockedFrame)
	require.NoError(t, err)
	for _, err := range []error{testdb.Receive(t, failed), f.Publish(t.Context(), numbered(3))} {
		require.ErrorIs(t, err, onceward.ErrUnavailable)
		require.ErrorContains(t, err, "low on memory")
	}

	_, err = io.WriteString(client, unblockedFrame)
	require.NoError(t, err)
	f.proxy.Restore()
	f.send(numbered(3))
}
