package saga_test

import (
	"context"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestInstancesResumeAStuckUndoWithAllItsAttempts(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		s := stepRun(t, db, (&stepScript{faults: map[string]stepFault{"b": stepRefuses, "-a": stepFails(6, errStepFlaky)}}).steps("a", "b"))
		all, ctx := saga.NewInstances(db.Store), t.Context()
		id := stepStart(t, s, "k")
		stepFailed(t, s, "k", saga.ErrStuck)

		got, err := all.Get(ctx, id)
		require.NoError(t, err)
		assert.True(t, got.UpdatedAt.After(got.CreatedAt))
		assert.Equal(t, saga.Instance{
			ID: id, Kind: "order", Key: "k", Status: saga.StatusStuck, Steps: []string{"a", "b"}, Step: "a", Attempts: 4,
			Error: "connection reset", FailedStep: "b", Failure: "card declined", State: []byte(`{"Input":"k","Trail":["a"]}`),
			CorrelationID: id, CreatedAt: got.CreatedAt, UpdatedAt: got.UpdatedAt,
		}, got)
		require.ErrorIs(t, all.Cancel(ctx, id), saga.ErrWrongStatus)

		require.NoError(t, all.Resume(ctx, id))
		assert.Equal(t, []string{"a", "-a"}, stepFailed(t, s, "k", errStepDeclined))
		require.ErrorIs(t, all.Resume(ctx, id), saga.ErrWrongStatus)
		failed := []string{"undo_failed a"}
		assert.Equal(t, slices.Concat([]string{"done a", "failed b"}, slices.Repeat(failed, 4), []string{"resumed a"},
			slices.Repeat(failed, 2), []string{"undone a"}), stepHistory(t, db, id))
	})
}

func TestInstancesCancel(t *testing.T) {
	t.Parallel()
	pivot := func(i int) func(stepList) {
		return func(s stepList) { s[i].PointOfNoReturn, s[i].Undo = true, saga.Action[stepState]{} }
	}
	later := onceward.RetryAfter(time.Hour, errStepFlaky)
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		all := saga.NewInstances(db.Store)
		for _, tt := range []struct {
			name           string
			adjust         func(stepList)
			result         error // of the try of b during which the saga is cancelled
			refusal, cause error
			trail          []string
		}{
			{name: "undoes a step that finishes meanwhile", cause: saga.ErrCancelled, trail: []string{"a", "b", "-b", "-a"}},
			{name: "does not wait for the retry of a step that fails meanwhile", result: later, cause: saga.ErrCancelled, trail: []string{"a", "-b", "-a"}},
			{name: "loses to a point of no return that takes effect", adjust: pivot(1), trail: []string{"a", "b", "c"}},
			{name: "loses to a point of no return in doubt", adjust: pivot(1), result: errStepFlaky, trail: []string{"a", "b", "c"}},
			{name: "is refused past the point of no return", adjust: pivot(0), refusal: saga.ErrWrongStatus, trail: []string{"a", "b", "c"}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				gate := newStepGate()
				steps := (&stepScript{faults: map[string]stepFault{"b": func(ctx context.Context, try int, s *stepState) error {
					_ = gate.hold(ctx, try, s)
					return stepFails(1, tt.result)(ctx, try, s)
				}}}).steps("a", "b", "c")
				if tt.adjust != nil {
					tt.adjust(steps)
				}
				s := stepRun(t, db, steps)
				id := stepStart(t, s, tt.name)
				testdb.Receive(t, gate.reached)
				require.ErrorIs(t, all.Cancel(t.Context(), id), tt.refusal)
				close(gate.open)
				assert.Equal(t, tt.trail, stepFailed(t, s, tt.name, tt.cause))
				require.ErrorIs(t, all.Cancel(t.Context(), id), saga.ErrWrongStatus)
			})
		}

		t.Run("runs nothing of a saga that has not begun", func(t *testing.T) {
			s, w := stepDefine(t, db, saga.WorkerConfig{}, new(stepScript).steps("a"))
			require.NoError(t, all.Cancel(t.Context(), stepStart(t, s, "early")))
			testdb.Start(t, w.Run)
			assert.Empty(t, stepFailed(t, s, "early", saga.ErrCancelled))
		})

		t.Run("cuts a wait short", func(t *testing.T) {
			s := stepRun(t, db, (&stepScript{faults: map[string]stepFault{"a": stepFails(1, later)}}).steps("a"))
			id := stepStart(t, s, "waits")
			db.AwaitInt(t, 1, `SELECT count(*) FROM {saga_history} WHERE saga_id = $1`, id)
			require.NoError(t, all.Cancel(t.Context(), id))
			stepFailed(t, s, "waits", saga.ErrCancelled)
			assert.Equal(t, []string{"failed a", "cancelled a", "undone a"}, stepHistory(t, db, id))
		})

		t.Run("ends the context of a step under way, and undoes it", func(t *testing.T) {
			gate := newStepGate()
			steps := (&stepScript{faults: map[string]stepFault{"a": func(ctx context.Context, try int, s *stepState) error {
				_ = gate.hold(ctx, try, s)
				<-ctx.Done()
				return ctx.Err()
			}}}).steps("a")
			steps[0].Timeout = time.Hour
			s, w := stepDefine(t, db, saga.WorkerConfig{LeaseTime: time.Second}, steps)
			testdb.Start(t, w.Run)
			id := stepStart(t, s, "hangs")
			testdb.Receive(t, gate.reached)
			require.NoError(t, all.Cancel(t.Context(), id))
			assert.Equal(t, []string{"-a"}, stepFailed(t, s, "hangs", saga.ErrCancelled))
		})
	})
}

// instancesPages reads a whole list, two at a time.
func instancesPages[T any](t *testing.T, read func(onceward.Page) ([]T, string, error), name func(T) string) (names []string) {
	t.Helper()
	for page := (onceward.Page{Limit: 2}); ; {
		items, next, err := read(page)
		require.NoError(t, err)
		require.LessOrEqual(t, len(items), page.Limit)
		for _, item := range items {
			names = append(names, name(item))
		}
		if page.After = next; next == "" {
			return names
		}
	}
}

func TestInstancesListAndHistoryArePaged(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		steps := (&stepScript{faults: map[string]stepFault{"c": stepFails(3, onceward.Permanent(errStepDeclined))}}).steps("a", "b", "c")
		order, w := stepDefine(t, db, saga.WorkerConfig{}, steps)
		refund, err := saga.New(w, "refund", steps, saga.Config{})
		require.NoError(t, err)
		testdb.Start(t, w.Run)
		var ids []string
		for i := range 7 {
			s, key := []*stepSaga{order, refund}[i%2], strconv.Itoa(i)
			ids = append(ids, stepStart(t, s, key))
			db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE expires_at IS NULL`)
		}

		all, ctx := saga.NewInstances(db.Store), t.Context()
		for filter, want := range map[*saga.Filter][]string{
			{}:                          {"6", "5", "4", "3", "2", "1", "0"},
			{Kind: "order"}:             {"6", "4", "2", "0"},
			{Status: saga.StatusUndone}: {"2", "1", "0"},
			{Kind: "refund", Status: saga.StatusDone}: {"5", "3"},
			{Status: saga.StatusStuck}:                nil,
			{Kind: "' OR true --"}:                    nil,
		} {
			assert.Equal(t, want, instancesPages(t,
				func(p onceward.Page) ([]saga.Instance, string, error) { return all.List(ctx, *filter, p) },
				func(i saga.Instance) string { return i.Key }), "%+v", filter)
		}
		assert.Equal(t, []string{"a", "b", "ccard declined", "b", "a"}, instancesPages(t,
			func(p onceward.Page) ([]saga.Event, string, error) { return all.History(ctx, ids[0], p) },
			func(e saga.Event) string { return e.Step + e.Error }))
	})
}

func TestInstancesRefuseWhatTheyCannotFind(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		all, ctx := saga.NewInstances(db.Store), t.Context()
		for id, want := range map[string]error{"unknown": onceward.ErrNotFound, "": onceward.ErrInvalid, "\x00": onceward.ErrInvalid} {
			_, getErr := all.Get(ctx, id)
			_, _, historyErr := all.History(ctx, id, onceward.Page{})
			for _, err := range []error{getErr, historyErr, all.Resume(ctx, id), all.Cancel(ctx, id)} {
				require.ErrorIs(t, err, want)
			}
		}
		_, _, err := all.History(ctx, "unknown", onceward.Page{After: "x"})
		require.ErrorIs(t, err, onceward.ErrInvalid)
	})
}
