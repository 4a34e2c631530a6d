package saga_test

import (
	"context"
	"log/slog"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestWorkerHandsOverOnShutdown(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name      string
		grace     time.Duration
		finishes  bool
		successor []string
	}{
		{"a step that finishes in time is not repeated", time.Hour, true, []string{"b"}},
		{"a step that is cut short spends no attempt", time.Millisecond, false, []string{"a", "b"}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				gate := newStepGate()
				first := &stepScript{faults: map[string]stepFault{"a": gate.hold}}
				steps := first.steps("a", "b")
				steps[0].MaxAttempts = 1
				s, w := stepDefine(t, db, saga.WorkerConfig{ShutdownTimeout: tt.grace}, steps)
				running, shutDown := context.WithCancel(t.Context())
				stop := testdb.Start(t, func(context.Context) error { return w.Run(running) })
				stepStart(t, s, "k")
				testdb.Receive(t, gate.reached)
				shutDown()
				if tt.finishes {
					close(gate.open)
				}
				stop()
				assert.Equal(t, []string{"a"}, first.called())

				second := new(stepScript)
				assert.Equal(t, []string{"a", "b"}, stepDone(t, stepRun(t, db, second.steps("a", "b")), "k"))
				assert.Equal(t, tt.successor, second.called())
			})
		})
	}
}

func TestWorkerFollowsThePlanThatAnInstanceStartedWith(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		before, _ := stepDefine(t, db, saga.WorkerConfig{}, new(stepScript).steps("a", "b", "c"))
		stepStart(t, before, "old")
		steps := (&stepScript{faults: map[string]stepFault{"c": func(_ context.Context, _ int, s *stepState) error {
			if s.Input == "old" {
				return onceward.Permanent(errStepDeclined)
			}
			return nil
		}}}).steps("added", "c", "b", "a")
		steps[2].Retired = true
		after := stepRun(t, db, steps)
		stepStart(t, after, "new")
		assert.Equal(t, []string{"a", "b", "-b", "-a"}, stepFailed(t, after, "old", errStepDeclined))
		assert.Equal(t, []string{"added", "c", "a"}, stepDone(t, after, "new"))
	})
}

func TestWorkerThatLacksAStepRunsNoOtherInItsPlace(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		script := new(stepScript)
		whole, restored := stepDefine(t, db, saga.WorkerConfig{}, script.steps("a", "b", "c"))
		id := stepStart(t, whole, "k")
		_, lacking := stepDefine(t, db, saga.WorkerConfig{}, script.steps("a", "c"))
		stop := testdb.Start(t, lacking.Run)
		_, err := whole.Wait(stepContext(t), "k")
		require.ErrorIs(t, err, saga.ErrStuck)
		require.ErrorContains(t, err, `lacks the action "b"`)
		stop()

		testdb.Start(t, restored.Run)
		require.NoError(t, saga.NewInstances(db.Store).Resume(t.Context(), id))
		stepDone(t, whole, "k")
		assert.Equal(t, []string{"a", "b", "c"}, script.called())
	})
}

func TestWorkerLeavesUnknownKindsAlone(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		steps := new(stepScript).steps("a")
		_, idle := stepDefine(t, db, saga.WorkerConfig{}, steps)
		refund, err := saga.New(idle, "refund", steps, saga.Config{})
		require.NoError(t, err)
		stepStart(t, refund, "k")

		empty, err := saga.NewWorker(db.Reopen(t, store.Config{Logger: slog.New(stepOnLog{slog.DiscardHandler, func(r slog.Record) {
			assert.Less(t, r.Level, slog.LevelWarn, "a worker with no kinds says: %s", r.Message)
		}})}).Store, saga.WorkerConfig{})
		require.NoError(t, err)
		testdb.Start(t, empty.Run)

		order, _ := stepDefine(t, db, saga.WorkerConfig{}, steps)
		stepStart(t, order, "k")
		stepDone(t, stepRun(t, db, steps), "k")
		assert.Equal(t, []int64{0}, testdb.Column[int64](t, db, `SELECT version FROM {sagas} WHERE kind = 'refund'`))
	})
}

// workerBrittle is a state whose decoder panics on one value.
type workerBrittle string

func (b *workerBrittle) UnmarshalText(text []byte) error {
	if string(text) == "poison" {
		panic("cannot decode")
	}
	*b = workerBrittle(text)
	return nil
}

func TestWorkerParksAnUnreadableStateAndGoesOn(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		w, err := saga.NewWorker(db.Store, saga.WorkerConfig{Concurrency: 1})
		require.NoError(t, err)
		s, err := saga.New(w, "brittle", []saga.Step[workerBrittle]{
			{Name: "a", Do: saga.Call(func(context.Context, string, *workerBrittle) error { return nil })},
		}, saga.Config{})
		require.NoError(t, err)
		ctx := stepContext(t)
		for _, key := range []string{"poison", "damaged", "sound"} {
			_, err := s.Start(ctx, key, workerBrittle(key))
			require.NoError(t, err)
		}
		db.Exec(t, `UPDATE {sagas} SET state = $1 WHERE key = 'damaged'`, []byte("{\xff"))

		testdb.Start(t, w.Run)
		for _, key := range []string{"poison", "damaged"} {
			_, err := s.Wait(ctx, key)
			require.ErrorIs(t, err, saga.ErrStuck)
			require.ErrorContains(t, err, "unreadable state")
		}
		_, err = s.Wait(ctx, "sound")
		require.NoError(t, err)
	})
}

func TestWorkersShareABacklogWithinTheirConcurrency(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const sagas, concurrency = 60, 3
		starter, _ := stepDefine(t, db, saga.WorkerConfig{}, new(stepScript).steps("a", "b"))
		workerStartMany(t, starter, sagas)

		var calls atomic.Int32
		for range 2 {
			var running atomic.Int32
			count := func(context.Context, int, *stepState) error {
				assert.LessOrEqual(t, running.Add(1), int32(concurrency))
				defer running.Add(-1)
				calls.Add(1)
				time.Sleep(time.Millisecond) // so that calls overlap
				return nil
			}
			steps := (&stepScript{faults: map[string]stepFault{"a": count, "b": count}}).steps("a", "b")
			_, w := stepDefine(t, db.Reopen(t, stepQuiet), saga.WorkerConfig{Concurrency: concurrency}, steps)
			testdb.Start(t, w.Run)
		}
		db.AwaitInt(t, sagas, `SELECT count(*) FROM {sagas} WHERE status = 'done'`)
		assert.EqualValues(t, 2*sagas, calls.Load())
	})
}

func workerStartMany(t *testing.T, s *stepSaga, n int) {
	t.Helper()
	var callers sync.WaitGroup
	for i := range n {
		callers.Go(func() {
			_, err := s.Start(t.Context(), strconv.Itoa(i), stepState{})
			assert.NoError(t, err)
		})
	}
	callers.Wait()
}

// It counts the process's goroutines, so it does not run beside other tests.
func TestWorkerHoldsNoGoroutineForAWaitingInstance(t *testing.T) {
	const sagas, spare = 100, 30
	db := testdb.New(t, testdb.SQLite).Reopen(t, stepQuiet)
	before := runtime.NumGoroutine()
	later := stepFails(sagas, onceward.RetryAfter(time.Hour, errStepFlaky))
	workerStartMany(t, stepRun(t, db, (&stepScript{faults: map[string]stepFault{"a": later}}).steps("a")), sagas)
	db.AwaitInt(t, sagas, `SELECT count(*) FROM {sagas} WHERE error <> '' AND owner = ''`)
	require.Eventually(t, func() bool { return runtime.NumGoroutine() < before+spare }, testdb.Patience, time.Millisecond)
}

func TestWorkerPrunesOnlyWhatHasEndedAndExpired(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		steps := (&stepScript{faults: map[string]stepFault{"b": func(_ context.Context, _ int, s *stepState) error {
			return map[string]error{
				"stuck":   onceward.Permanent(errStepDeclined),
				"waiting": onceward.RetryAfter(1000*24*time.Hour, errStepFlaky),
			}[s.Input]
		}}}).steps("a", "b")
		steps[0].PointOfNoReturn = true
		s, w := stepDefine(t, db, saga.WorkerConfig{}, steps)
		stop := testdb.Start(t, w.Run)
		old := stepStart(t, s, "old")
		stepStart(t, s, "stuck")
		stepStart(t, s, "waiting")
		db.AwaitInt(t, 6, `SELECT count(*) FROM {saga_history}`)
		db.Core().Advance(29 * 24 * time.Hour)
		stepStart(t, s, "recent")
		stepDone(t, s, "recent")
		stop()

		db.Core().Advance(2 * 24 * time.Hour)
		testdb.Start(t, w.Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE id = $1`, old)
		assert.Equal(t, []string{"recent", "stuck", "waiting"}, testdb.Column[string](t, db, `SELECT key FROM {sagas} ORDER BY key`))
		assert.Equal(t, 6, db.Int(t, `SELECT count(*) FROM {saga_history}`))
		assert.NotEqual(t, old, stepStart(t, s, "old"))
	})
}

func TestWorkerRefusesMisuse(t *testing.T) {
	t.Parallel()
	db, steps := testdb.New(t, testdb.SQLite), new(stepScript).steps("a")
	_, err := saga.NewWorker(db.Store, saga.WorkerConfig{Concurrency: -1})
	require.ErrorContains(t, err, "Concurrency")

	_, unmigrated := stepDefine(t, testdb.Empty(t, testdb.SQLite), saga.WorkerConfig{}, steps)
	require.ErrorIs(t, unmigrated.Run(stepContext(t)), store.ErrNotMigrated)

	s, w := stepDefine(t, db, saga.WorkerConfig{}, steps)
	testdb.Start(t, w.Run)
	stepStart(t, s, "k")
	stepDone(t, s, "k")
	require.ErrorContains(t, w.Run(stepContext(t)), "already running")
	_, err = saga.New(w, "late", steps, saga.Config{})
	require.ErrorContains(t, err, "before Run")
}
