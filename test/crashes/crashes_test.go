package crashes

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/child"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

const (
	poison     = "poison"
	neighbours = 6

	// died is the exit code of a process that the poison has killed.
	died = 86

	childVariable = "ONCEWARD_TEST_CRASH_CHILD"
)

// everyID has the poison in the middle.
func everyID() (ids []string) {
	for i := range neighbours {
		ids = append(ids, fmt.Sprint("healthy-", i))
	}
	return slices.Insert(ids, neighbours/2, poison)
}

// work is the user's code. A neighbour takes long enough to be running at a crash.
func work(ctx context.Context, tx testdb.Tx, id string) error {
	if id == poison {
		os.Exit(died)
	}
	time.Sleep(50 * time.Millisecond)
	return tx.Exec(ctx, `INSERT INTO {effects} VALUES ($1)`, id)
}

// site is what the test and its child processes share.
type site struct {
	Part, Driver, URL, Schema, Name string

	t      *testing.T
	db     *testdb.DB
	leases *dedup.LeaseStore
}

func (s *site) workInOwnTx(ctx context.Context, id string) error {
	if id == poison {
		os.Exit(died)
	}
	time.Sleep(50 * time.Millisecond)
	return s.db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
		return tx.Exec(ctx, `INSERT INTO {effects} VALUES ($1)`, id)
	})
}

func TestWorkThatKillsItsProcessIsSetAsideAlone(t *testing.T) {
	if described := os.Getenv(childVariable); described != "" {
		s := &site{t: t}
		require.NoError(t, json.Unmarshal([]byte(described), s))
		s.db = (&testdb.DB{Backend: testdb.Backend{Driver: s.Driver}, URL: s.URL, Schema: s.Schema}).Reopen(t, store.Config{})
		require.NoError(t, parts[s.Part].run(s)(t.Context()))
		return
	}
	for name, p := range parts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.On(t, func(t *testing.T, db *testdb.DB) { crashLoop(t, db, name) }, p.on...)
		})
	}
}

func crashLoop(t *testing.T, db *testdb.DB, name string) {
	p := parts[name]
	s := &site{Part: name, Driver: db.Backend.Driver, URL: db.URL, Schema: db.Schema, Name: "crashes-" + db.Schema, t: t, db: db}
	db.Exec(t, `CREATE TABLE {effects} (id text NOT NULL)`)
	p.send(s)

	crashes := 0
	for ; !s.survives(p); crashes++ {
		require.Less(t, crashes, 15, "it is a crash loop")
		db.Exec(t, `UPDATE {outbox_relays} SET expires_at = {now}`)
		db.Exec(t, `UPDATE {sagas} SET due_at = {now} WHERE owner <> ''`)
		db.Exec(t, `UPDATE {saga_timeouts} SET due_at = {now}`)
		db.Exec(t, `UPDATE {dedup_marks} SET due_at = {now} WHERE state = 'running'`)
	}
	aside := p.setAside(s)
	require.Len(t, aside, 1)
	assert.Contains(t, aside[poison], "its process died")
	assert.GreaterOrEqual(t, crashes, 4, "one or two crashes prove nothing")
}

// survives runs a child until it dies, or until nothing is left to do.
func (s *site) survives(p part) bool {
	t := s.t
	described, err := json.Marshal(s)
	require.NoError(t, err)
	var output bytes.Buffer
	cmd := exec.Command(os.Args[0], "-test.run=^TestWorkThatKillsItsProcessIsSetAsideAlone$")
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), childVariable+"="+string(described)), &output, &output
	process, err := child.Start(cmd, syscall.SIGKILL)
	require.NoError(t, err)
	defer func() {
		process.Kill()
		assert.NotContains(t, output.String(), "DATA RACE")
	}()

	for giveUp := time.Now().Add(testdb.Patience); !process.Exited(); time.Sleep(20 * time.Millisecond) {
		applied := s.db.Int(t, `SELECT count(DISTINCT id) FROM {effects}`)
		if aside := p.setAside(s); len(aside) > 0 && applied+len(aside) > neighbours {
			return true
		}
		require.True(t, time.Now().Before(giveUp), "%d neighbours were applied", applied)
	}
	require.Equal(t, died, cmd.ProcessState.ExitCode(), output.String())
	return false
}
