// Package proctest runs a program as a real process, so that a test can kill,
// pause and restart it.
package proctest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/testkit/child"
)

// patience bounds a start or an exit. It is long for the sake of loaded machines.
const patience = time.Minute

// Config describes a program. In Args and Env, {addr} stands for the loopback
// host and port that it must listen on, and {port} for the port alone.
type Config struct {
	// Package is the main package, as for [Build]. The default is ".".
	Package string
	// Args are the command-line arguments.
	Args []string
	// Env holds KEY=value pairs to add to the test's own environment.
	Env []string
	// Dir is the working directory. The default is a new temporary one, kept
	// across restarts.
	Dir string
	// HealthPath answers GET with 200 once the program is ready. The default
	// is /health.
	HealthPath string
}

// Process is a program on a fixed port. Its methods return errors rather than
// end the test, so any goroutine may call them.
type Process struct {
	path   string
	port   string
	config Config
	output child.Output

	mu      sync.Mutex
	current *child.Process
	ended   bool // the test is over
}

// Start builds and runs the program, and returns once it is healthy. When the
// test ends the process is killed, and its output is logged if the test failed.
// A data race in the program fails the test.
func Start(t testing.TB, config Config) *Process {
	t.Helper()
	if config.Package == "" {
		config.Package = "."
	}
	if config.Dir == "" {
		config.Dir = t.TempDir()
	}
	if config.HealthPath == "" {
		config.HealthPath = "/health"
	}
	p := &Process{path: Build(t, config.Package), config: config}
	var err error
	if p.port, err = child.FreePort(); err != nil {
		t.Fatalf("proctest: %v", err)
	}
	t.Cleanup(func() { p.finish(t) })
	if err := p.Restart(); err != nil {
		t.Fatal(err)
	}
	return p
}

// Addr returns the host and port that the program listens on.
func (p *Process) Addr() string { return "127.0.0.1:" + p.port }

// URL returns the program's base URL, with no trailing slash.
func (p *Process) URL() string { return "http://" + p.Addr() }

// PID returns the id of the latest process.
func (p *Process) PID() int { return p.latest().PID() }

// Output returns what the program has printed on both streams, over all restarts.
func (p *Process) Output() string { return p.output.String() }

// Kill sends SIGKILL and returns when the process is gone.
func (p *Process) Kill() { p.latest().Kill() }

// Pause sends SIGSTOP.
func (p *Process) Pause() { p.latest().Signal(syscall.SIGSTOP) }

// Resume sends SIGCONT.
func (p *Process) Resume() { p.latest().Signal(syscall.SIGCONT) }

// Terminate sends SIGTERM and waits for the process to exit. It returns nil for
// exit status 0, and wraps an [exec.ExitError] for any other.
func (p *Process) Terminate() error {
	current := p.latest()
	current.Signal(syscall.SIGTERM)
	current.Signal(syscall.SIGCONT) // a paused process could not act on it
	// A Go program that hangs prints its goroutines on SIGQUIT.
	defer time.AfterFunc(patience, func() { current.Signal(syscall.SIGQUIT) }).Stop()
	if err := current.Wait(2 * patience); err != nil {
		return fmt.Errorf("proctest: %w", err)
	}
	return nil
}

// Restart kills the process if it still runs, starts another on the same port,
// and returns once that one is healthy.
func (p *Process) Restart() error {
	started, err := p.replace()
	if err == nil {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		err = started.Await(ctx, p.checkHealth)
	}
	if err != nil {
		return fmt.Errorf("proctest: %w", err)
	}
	return nil
}

func (p *Process) replace() (*child.Process, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended {
		return nil, errors.New("the test has ended")
	}
	if p.current != nil {
		p.current.Kill()
	}
	cmd := exec.Command(p.path, p.expand(p.config.Args)...)
	cmd.Env = append(os.Environ(), p.expand(p.config.Env)...)
	cmd.Dir = p.config.Dir
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	started, err := child.Start(cmd, syscall.SIGKILL)
	if err != nil {
		return nil, err
	}
	p.current = started
	return started, nil
}

func (p *Process) latest() *child.Process {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

func (p *Process) expand(values []string) []string {
	replacer := strings.NewReplacer("{addr}", p.Addr(), "{port}", p.port)
	expanded := make([]string, len(values))
	for i, v := range values {
		expanded[i] = replacer.Replace(v)
	}
	return expanded
}

func (p *Process) checkHealth(ctx context.Context) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.URL()+p.config.HealthPath, http.NoBody)
	if err != nil {
		return err
	}
	// An idle connection would show up in the test's check for leaked goroutines.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	res, err := client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = res.Body.Close() }()
	if res.StatusCode != http.StatusOK {
		return fmt.Errorf("GET %s: %s", p.config.HealthPath, res.Status)
	}
	return nil
}

func (p *Process) finish(t testing.TB) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ended = true
	if p.current != nil {
		p.current.Kill()
	}
	// The detector's exit status is lost to SIGKILL, so its report is the evidence.
	if _, report, found := strings.Cut(p.Output(), "WARNING: DATA RACE"); found {
		t.Errorf("proctest: data race in %s:%.8000s", p.config.Package, report)
	}
	if t.Failed() {
		t.Logf("output of %s on %s:\n%s", p.config.Package, p.Addr(), p.output.Tail())
	}
}
