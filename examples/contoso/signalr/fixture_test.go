package signalr_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/contoso/signalr"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

const (
	hubURL    = "http://127.0.0.1/hubs/order-status"
	end       = "\x1e"
	handshake = `{"protocol":"json","version":1}` + end
	ping      = `{"type":6}`
)

func TestMain(m *testing.M) { testenv.Main(m) }

// authenticate takes tokens such as "ann:1h", for a user and a lifetime. Like a
// JWT parser, it returns the claims of a forged token along with the error.
func authenticate(token string) (string, time.Time, error) {
	token, forged := strings.CutSuffix(token, ":forged")
	user, lifetime, _ := strings.Cut(token, ":")
	left, err := time.ParseDuration(lifetime)
	if forged {
		err = errors.New("wrong signature")
	}
	return user, time.Now().Add(left), err
}

// fixture is a hub served over pipes. They have no buffer, so a client that
// stops reading blocks the very next write, and they let the clock be a fake.
type fixture struct {
	*signalr.Hub
	t    *testing.T
	http *http.Client
	stop func() // returns when Run has
}

func withHub(t *testing.T, test func(*testing.T, fixture)) {
	synctest.Test(t, func(t *testing.T) {
		hub, listener := signalr.NewHub(authenticate), make(pipes)
		server := &http.Server{Handler: hub, ReadTimeout: time.Second} // which must not apply to a socket
		go func() { assert.ErrorIs(t, server.Serve(listener), http.ErrServerClosed) }()
		defer server.Close()

		ctx, cancel := context.WithCancel(t.Context())
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			assert.NoError(t, hub.Run(ctx))
		}()
		stop := func() { cancel(); <-stopped }
		defer stop()

		synctest.Wait()
		test(t, fixture{hub, t, &http.Client{Transport: &http.Transport{DialContext: listener.dial}}, stop})
	})
}

type pipes chan net.Conn

func (p pipes) Addr() net.Addr { return &net.TCPAddr{} }
func (p pipes) Close() error   { close(p); return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	p <- far
	return near, nil
}

// dial returns the status of the upgrade, and a client that is usable after a 101.
func (f fixture) dial(query string, header http.Header) (client, int) {
	//nolint:bodyclose // Dial closes it
	socket, response, err := websocket.Dial(f.t.Context(), hubURL+query, &websocket.DialOptions{HTTPClient: f.http, HTTPHeader: header})
	require.NotNil(f.t, response, err)
	if err == nil {
		f.t.Cleanup(func() { _ = socket.CloseNow() })
	}
	return client{f.t, socket}, response.StatusCode
}

// open returns a client that has not yet sent its handshake.
func (f fixture) open(token string) client {
	c, status := f.dial("?access_token="+token, nil)
	require.Equal(f.t, http.StatusSwitchingProtocols, status)
	return c
}

func (f fixture) connect(token string) client {
	c := f.open(token)
	c.send(handshake)
	c.expect(`{}`)
	return c
}

type client struct {
	t      *testing.T
	socket *websocket.Conn
}

func (c client) send(frame string) {
	c.t.Helper()
	require.NoError(c.t, c.socket.Write(c.t.Context(), websocket.MessageText, []byte(frame)))
}

func (c client) read() (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	_, frame, err := c.socket.Read(ctx)
	require.NoError(c.t, ctx.Err(), "the hub neither wrote nor closed")
	return string(frame), err
}

func (c client) expect(records ...string) {
	c.t.Helper()
	for _, want := range records {
		frame, err := c.read()
		require.NoError(c.t, err)
		got, ended := strings.CutSuffix(frame, end)
		require.True(c.t, ended, "no separator after %s", frame)
		require.JSONEq(c.t, want, got)
	}
}

func (c client) expectClosed() {
	c.t.Helper()
	frame, err := c.read()
	require.Error(c.t, err, "got %q", frame)
}
