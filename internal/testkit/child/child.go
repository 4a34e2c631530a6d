// Package child runs the processes that tests start, on Linux and macOS, and
// makes sure that neither they nor their files outlive the process that started
// them, however that one ends.
package child

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// Process is a running or finished child. It is safe for concurrent use.
type Process struct {
	name string
	pid  int
	done chan struct{}
	err  error // set before done is closed
}

// Start runs cmd in a process group of its own. If the caller dies first, the
// group is sent orphanSignal.
func Start(cmd *exec.Cmd, orphanSignal syscall.Signal) (*Process, error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	// A grandchild that holds the output pipe must not hide the child's exit.
	cmd.WaitDelay = 5 * time.Second
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{name: filepath.Base(cmd.Path), pid: cmd.Process.Pid, done: make(chan struct{})}
	release, err := onDeath(`kill "-$1" "-$2"`, strconv.Itoa(int(orphanSignal)), strconv.Itoa(p.pid))
	if err != nil {
		p.Signal(syscall.SIGKILL)
		_ = cmd.Wait()
		return nil, err
	}
	go func() {
		p.err = cmd.Wait()
		release()
		close(p.done)
	}()
	return p, nil
}

// PID returns the process id.
func (p *Process) PID() int { return p.pid }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Signal sends sig to the process group, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) {
	if !p.Exited() {
		_ = syscall.Kill(-p.pid, sig)
	}
}

// Wait returns what [exec.Cmd.Wait] did. A process that is still running after
// limit is killed, and that is an error.
func (p *Process) Wait(limit time.Duration) error {
	select {
	case <-p.done:
		return p.err
	case <-time.After(limit):
		p.Kill()
		return fmt.Errorf("%s was still running after %s, and was killed", p.name, limit)
	}
}

// Kill sends SIGKILL and returns when the process has ended.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Await polls ready until it succeeds, the process ends or ctx does.
func (p *Process) Await(ctx context.Context, ready func(context.Context) error) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, 5*time.Second)
		err := ready(attempt)
		cancel()
		if err == nil {
			return nil
		}
		select {
		case <-p.done:
			if p.err == nil {
				return errors.New(p.name + " exited before it was ready")
			}
			return fmt.Errorf("%s exited before it was ready: %w", p.name, p.err)
		case <-ctx.Done():
			return fmt.Errorf("%s is not ready: %w (last try: %w)", p.name, ctx.Err(), err)
		case <-time.After(25 * time.Millisecond):
		}
	}
}
