package faultproxy_test

import (
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
)

const (
	patience = time.Minute
	// glance is how long a test watches for something that must not happen.
	glance = 100 * time.Millisecond
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a proxy whose two ends the test plays itself.
type rig struct {
	*faultproxy.Proxy
	t        *testing.T
	listener *net.TCPListener
}

func newRig(t *testing.T) rig {
	t.Parallel()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	return rig{faultproxy.New(t, "tcp://"+listener.Addr().String()), t, listener}
}

func (r rig) dial() net.Conn {
	conn, err := net.Dial("tcp", r.Addr())
	require.NoError(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	return conn
}

func (r rig) accept() net.Conn {
	require.NoError(r.t, r.listener.SetDeadline(time.Now().Add(patience)))
	conn, err := r.listener.Accept()
	require.NoError(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	return conn
}

func (r rig) connect() (client, server net.Conn) { return r.dial(), r.accept() }

func (r rig) send(conn net.Conn, text string) {
	_, err := io.WriteString(conn, text)
	require.NoError(r.t, err)
}

func (r rig) receives(conn net.Conn, want string) {
	r.t.Helper()
	require.NoError(r.t, conn.SetReadDeadline(time.Now().Add(patience)))
	got := make([]byte, len(want))
	_, err := io.ReadFull(conn, got)
	require.NoError(r.t, err)
	require.Equal(r.t, want, string(got))
}

func (r rig) passes(from, to net.Conn, text string) {
	r.t.Helper()
	r.send(from, text)
	r.receives(to, text)
}

func (r rig) hearsNothing(conn net.Conn) {
	r.t.Helper()
	require.NoError(r.t, conn.SetReadDeadline(time.Now().Add(glance)))
	_, err := conn.Read(make([]byte, 1))
	require.ErrorIs(r.t, err, os.ErrDeadlineExceeded)
}

func (r rig) isCut(conn net.Conn) {
	r.t.Helper()
	require.NoError(r.t, conn.SetReadDeadline(time.Now().Add(patience)))
	_, err := conn.Read(make([]byte, 1))
	require.Error(r.t, err)
	require.NotErrorIs(r.t, err, os.ErrDeadlineExceeded)
}

func hasFired(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

func TestURLDiffersOnlyInItsAddress(t *testing.T) {
	for server, want := range map[string]string{
		"postgres://u:p%40ss@127.0.0.1:1/db?sslmode=require": "postgres://u:p%40ss@ADDR/db?sslmode=require",
		"postgresql://localhost/db":                          "postgresql://ADDR/db?sslmode=disable",
		"redis://localhost/3":                                "redis://ADDR/3",
		"amqp://guest:guest@[::1]/%2f":                       "amqp://guest:guest@ADDR/%2f",
	} {
		p := faultproxy.New(t, server)
		assert.Equal(t, strings.Replace(want, "ADDR", p.Addr(), 1), p.URL())
	}
}

func TestStartRefusesAURLWithNoAddress(t *testing.T) {
	for server, want := range map[string]string{
		"host=localhost user=u": "scheme://host:port",
		"postgres:///db":        "scheme://host:port",
		"tcp://localhost":       "needs a port",
	} {
		_, err := faultproxy.Start(server)
		require.ErrorContains(t, err, want)
	}
}

func TestCutClosesLiveConnectionsOnly(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.passes(client, server, "a")
	r.Cut()
	r.isCut(client)
	r.isCut(server)
	client, server = r.connect()
	r.passes(server, client, "b")
}

func TestRefuseClosesEveryConnectionUntilRestore(t *testing.T) {
	r := newRig(t)
	client, _ := r.connect()
	r.Refuse()
	r.isCut(client)
	r.isCut(r.dial())
	r.Restore()
	client, server := r.connect()
	r.passes(client, server, "a")
}

func TestSilenceHoldsEverythingUntilRestore(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	abandoned, leaver := r.connect()
	r.Silence()
	late := r.dial()
	r.send(client, "up")
	r.send(server, "down")
	r.send(late, "late")
	require.NoError(t, leaver.Close())
	for _, conn := range []net.Conn{client, server, late, abandoned} {
		r.hearsNothing(conn)
	}

	r.Restore()
	r.receives(server, "up")
	r.receives(client, "down")
	r.receives(r.accept(), "late")
	r.isCut(abandoned)
}

func TestCloseEndsSilencedConnections(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.Silence()
	r.send(client, "held")
	r.Close()
	r.isCut(client)
	r.isCut(server)
}

func TestStopReadingBlocksWritersAndStillDeliversReplies(t *testing.T) {
	r := newRig(t)
	client, server := r.connect()
	r.StopReading()
	r.passes(server, client, "blocked")

	require.NoError(t, client.SetWriteDeadline(time.Now().Add(5*glance)))
	written, err := client.Write(make([]byte, 64<<20))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	r.hearsNothing(server)

	r.Restore()
	r.receives(server, string(make([]byte, written)))
}

func TestLoseReplyDeliversTheRequestAndDropsOneAnswer(t *testing.T) {
	tests := []struct {
		name, match string
		writes      []string
	}{
		{"in either case", "Commit", []string{"now COMMIT;"}},
		{"split over several writes", "commit", []string{"now co", "m", "mit;"}},
		{"in binary data", "\xff\x00\x28", []string{"\x01\xff\x00\x28"}},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			r := newRig(t)
			client, server := r.connect()
			other, otherServer := r.connect()
			fired := r.LoseReply([]byte(tt.match))
			r.passes(client, server, "\xfe\x00\x28 no match")
			r.passes(server, client, "answered")

			for _, text := range tt.writes {
				r.passes(client, server, text)
			}
			require.False(t, hasFired(fired), "the server has not answered yet")
			r.send(server, "lost")
			r.isCut(client)
			require.True(t, hasFired(fired))

			r.passes(other, otherServer, tt.match)
			r.passes(otherServer, other, "answered")
		})
	}
}
