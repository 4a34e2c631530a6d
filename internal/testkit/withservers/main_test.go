package main_test

import (
	"bufio"
	"net"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

// withServers leaves only Redis, the quickest, to be started.
func withServers(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.Command(proctest.Build(t, "."), args...)
	cmd.Env = append(os.Environ(), "ONCEWARD_TEST_REQUIRE=",
		"ONCEWARD_TEST_PGBOUNCER=postgres://given", "ONCEWARD_TEST_REDIS_CLUSTER=redis://given",
		"ONCEWARD_TEST_POSTGRES=postgres://given", "ONCEWARD_TEST_AMQP=amqp://given", "ONCEWARD_TEST_REDIS=")
	return cmd
}

func TestWithNoRedisInstalled(t *testing.T) {
	tests := []struct {
		name   string
		args   []string
		status int
		output string
	}{
		{"it says how to get it", []string{"/bin/sh", "-c", ":"}, 0, "apt-get install redis-server"},
		{"the given URLs reach the command", []string{"/bin/sh", "-c", `echo "[$ONCEWARD_TEST_POSTGRES,$ONCEWARD_TEST_REDIS]"`}, 0, "[postgres://given,]"},
		{"the command's status is passed on", []string{"/bin/sh", "-c", "echo ran; exit 7"}, 7, "ran\n"},
		{"a killed command is a failure", []string{"/bin/sh", "-c", "echo ran; kill -9 $$"}, 137, "ran\n"},
		{"an unknown command is named", []string{"no-such-command"}, 127, "no-such-command"},
		{"no command gets the usage", nil, 2, "usage:"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			cmd := withServers(t, tt.args...)
			cmd.Env = append(cmd.Env, "PATH="+t.TempDir())
			out, _ := cmd.CombinedOutput()
			assert.Equal(t, tt.status, cmd.ProcessState.ExitCode())
			assert.Contains(t, string(out), tt.output)
		})
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	testenv.Binary(t, "redis-server", "redis-server")
	for name, sig := range map[string]syscall.Signal{
		"when the command ends": 0, "on SIGINT": syscall.SIGINT, "on SIGTERM": syscall.SIGTERM, "on SIGKILL": syscall.SIGKILL,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tmp := t.TempDir()
			cmd := withServers(t, "/bin/sh", "-c", `echo "$ONCEWARD_TEST_REDIS"; exec cat`)
			cmd.Env = append(cmd.Env, "TMPDIR="+tmp)
			stdin, err := cmd.StdinPipe()
			require.NoError(t, err)
			defer stdin.Close()
			stdout, err := cmd.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, cmd.Start())
			line, err := bufio.NewReader(stdout).ReadString('\n')
			require.NoError(t, err)
			redis, err := url.Parse(strings.TrimSpace(line))
			require.NoError(t, err)

			remains := func() (found []string) {
				if conn, err := net.Dial("tcp", redis.Host); err == nil {
					conn.Close()
					found = append(found, "server")
				}
				if entries, _ := os.ReadDir(tmp); len(entries) > 0 {
					found = append(found, "files")
				}
				return found
			}
			require.Equal(t, []string{"server", "files"}, remains())

			if sig == 0 {
				require.NoError(t, stdin.Close())
				require.NoError(t, cmd.Wait())
			} else {
				require.NoError(t, cmd.Process.Signal(sig))
				require.Error(t, cmd.Wait())
			}
			if sig != syscall.SIGKILL {
				require.Empty(t, remains())
			}
			require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Empty(c, remains()) }, time.Minute, 20*time.Millisecond)
		})
	}
}
