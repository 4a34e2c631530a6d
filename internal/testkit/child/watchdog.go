package child

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
)

// TempDir makes a directory as [os.MkdirTemp] does. It lasts until remove is
// called or, failing that, until shortly after this process ends.
func TempDir(parent, pattern string) (dir string, remove func() error, err error) {
	dir, err = os.MkdirTemp(parent, pattern)
	if err != nil {
		return "", nil, err
	}
	// The pause lets children that are being killed stop writing there.
	release, err := onDeath(`sleep 1; rm -rf -- "$1"`, dir)
	if err != nil {
		_ = os.Remove(dir)
		return "", nil, err
	}
	return dir, func() error {
		defer release()
		return os.RemoveAll(dir)
	}, nil
}

// onDeath has a shell run script if this process ends before release is called.
//
// The shell waits on a pipe that the kernel closes when we die. Unlike a signal
// handler that also covers SIGKILL, a panic and a test's time-out, and it takes
// no signal away from the program.
func onDeath(script string, args ...string) (release func(), err error) {
	cmd := exec.Command("/bin/sh", append([]string{"-c", "read -r _ && exit; " + script, "watchdog"}, args...)...)
	// In a group of its own, the shell is spared the terminal's Ctrl-C.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	pipe, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start a watchdog: %w", err)
	}
	// Waiting also keeps the pipe reachable: collected, it would close.
	done := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(done)
	}()
	return sync.OnceFunc(func() {
		_, _ = pipe.Write([]byte("\n"))
		<-done
	}), nil
}
