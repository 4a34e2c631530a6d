package saga_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestStartAttachesOrConflicts(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		script, ctx := new(stepScript), stepContext(t)
		replicas := []*stepSaga{stepRun(t, db, script.steps("a", "b")), stepRun(t, db.Reopen(t, stepQuiet), script.steps("a", "b"))}
		ids := make([]string, 20)
		var callers sync.WaitGroup
		for i := range ids {
			callers.Go(func() {
				var err error
				ids[i], err = replicas[i%2].Start(ctx, "k", stepState{Input: "same"})
				assert.NoError(t, err)
			})
		}
		callers.Wait()
		for _, id := range ids {
			assert.Equal(t, ids[0], id)
		}
		for _, s := range replicas {
			state, err := s.Do(ctx, "k", stepState{Input: "same"})
			require.NoError(t, err)
			assert.Equal(t, stepState{Input: "same", Trail: []string{"a", "b"}}, state)
			_, err = s.Do(ctx, "k", stepState{Input: "other"})
			require.ErrorIs(t, err, saga.ErrConflict)
		}
		assert.Equal(t, []string{"a", "b"}, script.called())
		_, err := replicas[0].Wait(ctx, "never started")
		require.ErrorIs(t, err, onceward.ErrNotFound)
	})
}

func TestStartTxRunsOnlyIfItCommits(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		script, ctx := new(stepScript), stepContext(t)
		s := stepRun(t, db, script.steps("a"))

		tx := db.Begin(t)
		_, err := s.StartTx(ctx, tx.Tx, "dropped", stepState{})
		require.NoError(t, err)
		require.NoError(t, tx.Rollback(ctx))

		tx = db.Begin(t)
		id, err := s.StartTx(ctx, tx.Tx, "kept", stepState{})
		require.NoError(t, err)
		_, err = s.StartTx(ctx, tx.Tx, "kept", stepState{Input: "other"})
		require.ErrorIs(t, err, saga.ErrConflict)
		_, err = s.StartTx(ctx, tx.Tx, "nul\x00", stepState{})
		require.ErrorIs(t, err, onceward.ErrInvalid)
		again, err := s.StartTx(ctx, tx.Tx, "kept", stepState{})
		require.NoError(t, err)
		assert.Equal(t, id, again)
		require.NoError(t, tx.Commit(ctx))

		stepDone(t, s, "kept")
		_, _, err = s.Get(ctx, "dropped")
		require.ErrorIs(t, err, onceward.ErrNotFound)
		assert.Equal(t, []string{"a"}, script.called())
	})
}

func TestStartRefusesBadInputBeforeWriting(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	s := stepRun(t, db, new(stepScript).steps("a"))
	for _, tt := range []struct{ name, key, input, want string }{
		{"no key", "", "", "saga key"},
		{"a long key", strings.Repeat("k", 256), "", "255"},
		{"a key that is not text", "\xff", "", "saga key"},
		{"a large state", "k", strings.Repeat("x", 4<<20), "saga state"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			_, err := s.Start(t.Context(), tt.key, stepState{Input: tt.input})
			require.ErrorIs(t, err, onceward.ErrInvalid)
			require.ErrorContains(t, err, tt.want)
		})
	}
	assert.Zero(t, db.Int(t, `SELECT count(*) FROM {sagas}`))
}

func TestStartThatWaitsForATransactionHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		s, ctx := stepRun(t, db, new(stepScript).steps("a")), stepContext(t)
		tx := db.Begin(t)
		id, err := s.StartTx(ctx, tx.Tx, "contested", stepState{})
		require.NoError(t, err)
		var holder int
		require.NoError(t, tx.Get(ctx, &holder, `SELECT pg_backend_pid()`))

		attached := make(chan string, 1)
		go func() {
			id, err := s.Start(ctx, "contested", stepState{})
			assert.NoError(t, err)
			attached <- id
		}()
		db.AwaitInt(t, 1, `SELECT count(*) FROM pg_stat_activity WHERE $1::int = ANY (pg_blocking_pids(pid))`, holder)
		stepStart(t, s, "other")
		stepDone(t, s, "other")
		require.NoError(t, tx.Commit(ctx))
		assert.Equal(t, id, testdb.Receive(t, attached))
	})
}
