package proctest_test

import (
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/proctest"
)

const app = "./testdata/app"

func start(t testing.TB, env ...string) *proctest.Process {
	return proctest.Start(t, proctest.Config{Package: app, Args: []string{"{addr}"}, Env: env})
}

func answeringPID(url string, timeout time.Duration) (int, error) {
	client := http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true}}
	res, err := client.Get(url + "/health")
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("status %d: %w", res.StatusCode, err)
	}
	return strconv.Atoi(string(body))
}

func requireServing(t *testing.T, url string, pid int) {
	t.Helper()
	got, err := answeringPID(url, time.Minute)
	require.NoError(t, err)
	require.Equal(t, pid, got)
}

func TestBuildCompilesOnce(t *testing.T) {
	first := proctest.Build(t, app)
	assert.Equal(t, first, proctest.Build(t, app))
}

func TestAKilledProcessRestartsHealthyOnItsPort(t *testing.T) {
	p := start(t, "APP_PORT={port}")
	url, first := p.URL(), p.PID()
	requireServing(t, url, first)

	p.Kill()
	require.ErrorIs(t, syscall.Kill(first, 0), syscall.ESRCH)
	require.NoError(t, p.Restart())
	requireServing(t, url, p.PID())

	p.Kill()
	_, port, _ := strings.Cut(p.Addr(), ":")
	assert.Equal(t, 2, strings.Count(p.Output(), "started on port "+port))
	assert.NotContains(t, p.Output(), "drained")
}

func TestAPausedProcessAnswersOnlyOnceResumed(t *testing.T) {
	p := start(t)
	p.Pause()
	require.Eventually(t, func() bool {
		_, err := answeringPID(p.URL(), 300*time.Millisecond)
		return err != nil
	}, time.Minute, time.Millisecond)
	p.Resume()
	requireServing(t, p.URL(), p.PID())
}

func TestTerminateLetsTheProcessDrainAndReportsItsStatus(t *testing.T) {
	p := start(t)
	p.Pause()
	require.NoError(t, p.Terminate())
	assert.Contains(t, p.Output(), "drained")

	var exit *exec.ExitError
	require.ErrorAs(t, start(t, "APP_STATUS=3").Terminate(), &exit)
	assert.Equal(t, 3, exit.ExitCode())
}

func TestNoProcessOutlivesItsTest(t *testing.T) {
	var p *proctest.Process
	require.True(t, t.Run("owner", func(t *testing.T) { p = start(t) }))
	require.ErrorIs(t, syscall.Kill(p.PID(), 0), syscall.ESRCH)
	require.ErrorContains(t, p.Restart(), "the test has ended")
}

// recorder stands in for a test that is meant to fail.
type recorder struct {
	testing.TB
	failed   bool
	log      strings.Builder
	cleanups []func()
}

func (r *recorder) Failed() bool                      { return r.failed }
func (r *recorder) Cleanup(f func())                  { r.cleanups = append(r.cleanups, f) }
func (r *recorder) Logf(format string, args ...any)   { fmt.Fprintf(&r.log, format, args...) }
func (r *recorder) Errorf(format string, args ...any) { r.failed = true; r.Logf(format, args...) }
func (r *recorder) Fatal(args ...any)                 { r.Errorf("%v", args); runtime.Goexit() }

func TestAFaultyProgramFailsTheTestAndShowsItsOutput(t *testing.T) {
	tests := []struct{ name, env, cause, output string }{
		{"it exits at start", "APP_DIE_SAYING=no database", "exited before it was ready", "no database"},
		{"it reports a data race", "APP_SAY=WARNING: DATA RACE at 0x1", "data race in", "at 0x1"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			r, done := &recorder{TB: t}, make(chan struct{})
			go func() {
				defer close(done)
				start(r, tt.env)
			}()
			<-done
			for _, cleanup := range slices.Backward(r.cleanups) {
				cleanup()
			}
			assert.True(t, r.failed)
			assert.Contains(t, r.log.String(), tt.cause)
			assert.Contains(t, r.log.String(), tt.output)
		})
	}
}
