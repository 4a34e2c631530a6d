package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// announced keeps a test binary to one line for each missing thing.
var announced sync.Map

// announceSkip tells the person running the tests that some were skipped.
// Without -v, `go test ./...` discards all that a passing package prints, so
// the line has to go around it.
func announceSkip(what, remedy string) {
	if testing.Verbose() {
		return
	}
	if _, repeat := announced.LoadOrStore(what, true); repeat {
		return
	}
	out := os.Stderr
	if console := goCommandConsole(); console != nil {
		defer func() { _ = console.Close() }()
		out = console
	}
	pkg := strings.TrimSuffix(filepath.Base(os.Args[0]), ".test")
	_, _ = fmt.Fprintf(out, "skip\t%s: tests that need %s; %s\n", pkg, what, remedy)
}

// goCommandConsole opens the standard error of the go command that runs this
// test or, failing that, the terminal. It returns nil if the test was started
// some other way, or neither can be had.
func goCommandConsole() *os.File {
	parent := fmt.Sprintf("/proc/%d/", os.Getppid())
	if exe, err := os.Readlink(parent + "exe"); err == nil {
		if filepath.Base(exe) != "go" {
			return nil
		}
		// A regular file is left alone: the go command writes at its own
		// offset, and would overwrite part of the line.
		if info, err := os.Stat(parent + "fd/2"); err == nil && !info.Mode().IsRegular() {
			if f, err := os.OpenFile(parent+"fd/2", os.O_WRONLY|syscall.O_NONBLOCK, 0); err == nil {
				return f
			}
		}
	}
	tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0)
	if err != nil {
		return nil
	}
	return tty
}
