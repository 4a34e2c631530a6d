package main_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

const clientDir = "testdata/client"

func TestTheOfficialClientHearsOnlyItsUsersOrders(t *testing.T) {
	t.Parallel()
	node, npm := testenv.Binary(t, "node", "nodejs"), testenv.Binary(t, "npm", "npm")
	parts := exampletest.Real(t, topology)
	modules := installClient(t, npm)
	whole, notifier := serve(t, parts, "all"), serve(t, parts, "notify")

	claims := func(lifetime time.Duration) jwt.MapClaims {
		return jwt.MapClaims{"sub": "owner", "exp": time.Now().Add(lifetime).Unix()}
	}
	var connections []map[string]any
	for name, token := range map[string]string{
		"owner":    tokenOf(t, "owner"),
		"stranger": tokenOf(t, "stranger"),
		"missing":  "",
		"forged":   sign(t, jwt.SigningMethodHS256, []byte("not "+secret), claims(time.Hour)),
		"expired":  sign(t, jwt.SigningMethodHS256, []byte(secret), claims(-time.Minute)),
		"unsigned": sign(t, jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, claims(time.Hour)),
	} {
		connections = append(connections,
			map[string]any{"name": name + " negotiating", "url": whole.URL() + "/hubs/order-status", "token": token, "negotiate": true},
			map[string]any{"name": name + " direct", "url": notifier.URL() + "/hubs/order-status", "token": token})
	}
	next := runClient(t, node, modules, connections)

	for _, name := range []string{"missing", "forged", "expired", "unsigned"} {
		assert.Contains(t, next(name+" negotiating", "refused"), "401")
		next(name+" direct", "refused") // the client hides the status of an upgrade
	}
	for _, user := range []string{"owner", "stranger"} {
		next(user+" negotiating", "connected")
		next(user+" direct", "connected")
	}
	// A connection keeps its order, so one user's event would reach the other
	// before that user's own, later one.
	for _, user := range []string{"owner", "stranger", "owner"} {
		want := "[" + eventOf(whole.place(t, user)) + "]"
		assert.JSONEq(t, want, next(user+" negotiating", "orderCompleted"))
		assert.JSONEq(t, want, next(user+" direct", "orderCompleted"))
	}
}

// runClient starts client.js. Its result requires event to be the next thing
// that happens to the named connection, and returns the detail.
func runClient(t *testing.T, node, modules string, connections []map[string]any) func(name, event string) string {
	argument, err := json.Marshal(connections)
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*exampletest.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, node, filepath.Join(clientDir, "client.js"), string(argument))
	cmd.Env, cmd.Stderr = append(os.Environ(), "NODE_PATH="+modules), t.Output()
	stdin, err := cmd.StdinPipe() // closes even if the test is killed, which ends the script
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _, _ = stdin.Close(), cmd.Wait() })

	type report struct{ Name, Event, Detail string }
	reports, unread := json.NewDecoder(stdout), map[string][]report{}
	return func(name, event string) string {
		t.Helper()
		for len(unread[name]) == 0 {
			var r report
			require.NoError(t, reports.Decode(&r), "waiting for %s on %q", event, name)
			unread[r.Name] = append(unread[r.Name], r)
		}
		r := unread[name][0]
		unread[name] = unread[name][1:]
		require.Equal(t, event, r.Event, "%s: %s", name, r.Detail)
		return r.Detail
	}
}

// installClient returns the client's node_modules. It is kept in the user's
// cache, so only the first run with each lock file needs the network.
func installClient(t *testing.T, npm string) string {
	lock, err := os.ReadFile(filepath.Join(clientDir, "package-lock.json"))
	require.NoError(t, err)
	cache, err := os.UserCacheDir()
	if err != nil {
		testenv.Missing(t, "a cache folder", "set HOME")
	}
	cache = filepath.Join(cache, "onceward")
	modules := filepath.Join(cache, fmt.Sprintf("signalr-client-%.8x", sha256.Sum256(lock)), "node_modules")
	if _, err := os.Stat(modules); err == nil {
		return modules
	}

	// Installing aside keeps an interrupted run from leaving half a client.
	require.NoError(t, os.MkdirAll(cache, 0o700))
	aside, err := os.MkdirTemp(cache, "installing-")
	require.NoError(t, err)
	defer os.RemoveAll(aside)
	require.NoError(t, os.CopyFS(aside, os.DirFS(clientDir)))
	ctx, cancel := context.WithTimeout(t.Context(), 3*exampletest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund")
	cmd.Dir = aside
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "npm ci: %s", out)
	err = os.Rename(aside, filepath.Dir(modules))
	require.DirExists(t, modules, err) // another run may have got there first
	return modules
}
