package withnats_test

import (
	"context"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/child"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/recipes/withnats"
)

// server is a nats-server of one test's own, with the recipe's stream.
type server struct {
	*child.Process
	program, port, dir string
	output             child.Output
}

// patiently returns a context with a deadline. Without one, JetStream allows 5 s.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	t.Cleanup(cancel)
	return ctx
}

func newServer(t *testing.T) *server {
	t.Helper()
	s := &server{program: testenv.Binary(t, "nats-server", "nats-server")}
	dir, remove, err := child.TempDir("", "onceward-nats-")
	require.NoError(t, err)
	t.Cleanup(func() {
		if s.Process != nil {
			s.Kill()
		}
		require.NoError(t, remove())
	})
	s.dir = dir
	s.port, err = child.FreePort()
	require.NoError(t, err)
	s.start(t)
	require.NoError(t, withnats.Provision(patiently(t), s.connect(t), 300*time.Millisecond))
	return s
}

// start also brings a killed server back, on the same port and data.
func (s *server) start(t *testing.T) {
	t.Helper()
	cmd := exec.Command(s.program, "--addr", "127.0.0.1", "--port", s.port, "--jetstream", "--store_dir", s.dir)
	cmd.Stdout, cmd.Stderr = &s.output, &s.output
	var err error
	s.Process, err = child.Start(cmd, syscall.SIGKILL)
	require.NoError(t, err)
	err = s.Await(patiently(t), func(context.Context) error {
		conn, err := nats.Connect(s.url())
		if err == nil {
			conn.Close()
		}
		return err
	})
	require.NoError(t, err, s.output.Tail())
}

func (s *server) url() string { return "nats://127.0.0.1:" + s.port }

func (s *server) connect(t *testing.T, options ...nats.Option) *nats.Conn {
	t.Helper()
	conn, err := withnats.Connect(s.url(), append(options, nats.Timeout(testdb.Patience))...)
	require.NoError(t, err)
	t.Cleanup(conn.Close)
	return conn
}

// stored counts the messages that the stream has ever taken.
func (s *server) stored(t *testing.T) int {
	t.Helper()
	js, err := jetstream.New(s.connect(t))
	require.NoError(t, err)
	stream, err := js.Stream(patiently(t), "ORDERS")
	require.NoError(t, err)
	return int(stream.CachedInfo().State.LastSeq)
}
