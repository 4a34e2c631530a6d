package testenv

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"
)

// Main is a TestMain that does as Run does, and fails if a goroutine outlives the tests.
func Main(m *testing.M, options ...goleak.Option) { goleak.VerifyTestMain(suite{m}, options...) }

// Run is a TestMain that seeds the property tests, if there are any, and serves
// AtExit. A -rapid.seed flag, parsed later, wins.
func Run(m *testing.M) { os.Exit(suite{m}.Run()) }

var atExit struct {
	sync.Mutex
	possible bool
	cleanups []func() error
}

// AtExit has cleanup run after the last test, in the order of deferred calls. It
// reports false if that cannot be, because the package uses neither Main nor Run.
func AtExit(cleanup func() error) bool {
	atExit.Lock()
	defer atExit.Unlock()
	if atExit.possible {
		atExit.cleanups = append(atExit.cleanups, cleanup)
	}
	return atExit.possible
}

type suite struct{ m *testing.M }

func (s suite) Run() int {
	if seed := flag.Lookup("rapid.seed"); seed != nil {
		if err := seed.Value.Set("1"); err != nil {
			panic(err)
		}
	}
	atExit.possible = true
	status := s.m.Run()
	atExit.Lock()
	defer atExit.Unlock()
	for _, cleanup := range slices.Backward(atExit.cleanups) {
		if err := cleanup(); err != nil {
			fmt.Fprintln(os.Stderr, "testenv: after the tests:", err)
			status = 1
		}
	}
	return status
}
