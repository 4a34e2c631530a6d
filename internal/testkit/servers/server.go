// Package servers runs throwaway PostgreSQL, PgBouncer, Redis and RabbitMQ
// servers from installed programs, each on free loopback ports and in a
// temporary directory.
//
// A server and its files go when it is stopped, or when the process that
// started it ends for any reason, including SIGINT and SIGKILL.
package servers

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/testkit/child"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

// patience bounds a start or an exit. It is long for the sake of loaded machines.
const patience = 3 * time.Minute

// Server is a throwaway server. It is safe for concurrent use.
type Server struct {
	name     Name
	args     []string
	upstream string // the URL of the server that this one stands in front of
	output   child.Output

	// Set by the tool's prepare function.
	url         string
	dir         string
	removeDir   func() error
	command     func() *exec.Cmd
	ready       func(context.Context) error
	cleanSignal syscall.Signal
	crashSignal syscall.Signal
	companions  []*child.Process // live until Stop, across restarts
	front       net.Listener     // likewise; set if clients do not reach the program directly

	mu      sync.Mutex
	process *child.Process // nil while down
	stopped bool
}

// New starts a server for one test, and stops it when the test ends. If the
// server is not installed, the rule of [testenv.Missing] applies.
func New(t testing.TB, name Name) *Server {
	t.Helper()
	s, err := Start(t.Context(), name)
	if errors.Is(err, ErrNotInstalled) {
		tool, _ := serverTool(name)
		testenv.Missing(t, "the "+tool.program+" program", tool.remedy())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Stop(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("output of %s:\n%s", name, s.output.Tail())
		}
	})
	return s
}

// Start starts a server and returns once it takes clients. The context bounds
// only that wait. The caller must call Stop. args end the program's command line.
func Start(ctx context.Context, name Name, args ...string) (*Server, error) {
	return StartBefore(ctx, name, "", args...)
}

// StartBefore is Start for a server that stands in front of the one at the URL
// upstream. See [Tool.Upstream].
func StartBefore(ctx context.Context, name Name, upstream string, args ...string) (*Server, error) {
	tool, ok := serverTool(name)
	if !ok {
		return nil, fmt.Errorf("servers: %q is not a server", name)
	}
	program, err := tool.Find()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	s := &Server{name: name, args: args, upstream: upstream, cleanSignal: syscall.SIGTERM, crashSignal: syscall.SIGKILL}
	if err = tool.prepare(ctx, s, program); err == nil {
		err = s.launch(ctx)
	}
	if err != nil {
		return nil, errors.Join(s.failure("start", err), s.Stop())
	}
	return s, nil
}

// URL returns the URL for clients. It stays the same across restarts.
func (s *Server) URL() string { return s.url }

// Output returns what the server has printed, over all restarts.
func (s *Server) Output() string { return s.output.String() }

// Err returns an error, with the last of the output, if the server has exited
// of its own accord.
func (s *Server) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process == nil || !s.process.Exited() {
		return nil
	}
	return s.failure("run", errors.Join(errors.New("it exited"), s.process.Wait(patience)))
}

// Crash ends the server with no chance to tidy up, and keeps its data for
// Restart. PostgreSQL stops in immediate mode; the others get SIGKILL.
func (s *Server) Crash() {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.halt(s.crashSignal) // a crash has no good exit status
}

// Restart shuts the server down cleanly, unless it has crashed, and starts it
// on the same port and data. It returns once the server takes clients.
func (s *Server) Restart(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return fmt.Errorf("servers: restart %s: it was stopped, and its data is gone", s.name)
	}
	if err := s.halt(s.cleanSignal); err != nil {
		return s.failure("shut down", err)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := s.launch(ctx); err != nil {
		return s.failure("restart", err)
	}
	return nil
}

// Stop ends the server and deletes its data. It may be called more than once.
func (s *Server) Stop() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	_ = s.halt(s.crashSignal) // nothing is worth saving
	for _, companion := range s.companions {
		companion.Kill()
	}
	if s.front != nil {
		_ = s.front.Close()
	}
	if s.removeDir != nil {
		if err := s.removeDir(); err != nil {
			return fmt.Errorf("servers: stop %s: %w", s.name, err)
		}
	}
	return nil
}

func (s *Server) launch(ctx context.Context) (err error) {
	cmd := s.command()
	cmd.Args = append(cmd.Args, s.args...)
	if s.process, err = s.spawn(cmd); err != nil {
		return err
	}
	return s.process.Await(ctx, s.ready)
}

func (s *Server) spawn(cmd *exec.Cmd) (*child.Process, error) {
	cmd.Dir = s.dir
	cmd.Stdout, cmd.Stderr = &s.output, &s.output
	return child.Start(cmd, s.crashSignal)
}

func (s *Server) halt(sig syscall.Signal) error {
	process := s.process
	s.process = nil
	if process == nil || process.Exited() {
		return nil
	}
	process.Signal(sig)
	return process.Wait(patience)
}

func (s *Server) failure(action string, err error) error {
	return fmt.Errorf("servers: %s %s: %w\n%s", action, s.name, err, s.output.Tail())
}

func serverTool(name Name) (Tool, bool) {
	tools := Tools()
	i := slices.IndexFunc(tools, func(t Tool) bool { return t.Name == name && t.prepare != nil })
	if i < 0 {
		return Tool{}, false
	}
	return tools[i], true
}
