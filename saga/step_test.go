package saga_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestSteps(t *testing.T) {
	t.Parallel()
	type faults = map[string]stepFault
	const always = 1000
	once := func(s stepList) { s[1].MaxAttempts = 1 }
	hasty := func(s stepList) { s[1].MaxAttempts, s[1].Timeout = 1, 20*time.Millisecond }
	pivot := func(s stepList) { s[1].PointOfNoReturn = true }
	finalPivot := func(s stepList) { s[1].PointOfNoReturn, s[1].Undo = true, saga.Action[stepState]{} }

	tests := []struct {
		name   string
		faults faults
		adjust func(stepList)

		calls, trail string
		status       saga.Status
		failed       string
		cause        error
		text         string
	}{
		{name: "steps run in order and pass the state on", calls: "a b c", trail: "a b c", status: saga.StatusDone},
		{
			name: "a refusal undoes the earlier steps in reverse", faults: faults{"c": stepRefuses},
			calls: "a b c -b -a", trail: "a b -b -a", status: saga.StatusUndone, failed: "c", cause: errStepDeclined,
		},
		{
			name: "a step with no undo is passed over", faults: faults{"c": stepRefuses},
			adjust: func(s stepList) { s[1].Undo = saga.Action[stepState]{} },
			calls:  "a b c -a", trail: "a b -a", status: saga.StatusUndone, failed: "c", cause: errStepDeclined,
		},
		{
			name: "a failed try is repeated and its change to the state is dropped", faults: faults{"b": stepFails(2, errStepFlaky)},
			calls: "a b b b c", trail: "a b c", status: saga.StatusDone,
		},
		{
			name: "a step that runs out of attempts is undone too", faults: faults{"b": stepFails(always, fmt.Errorf("post: %w", errStepFlaky))},
			calls: "a b b b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", cause: errStepFlaky,
		},
		{
			name: "a step that times out is undone too, whatever it calls its error", adjust: hasty,
			faults: faults{"b": func(ctx context.Context, _ int, _ *stepState) error {
				<-ctx.Done()
				return onceward.Permanent(ctx.Err())
			}},
			calls: "a b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", cause: context.DeadlineExceeded,
		},
		{
			name: "a step that notices its deadline before its context does is undone too", adjust: hasty,
			faults: faults{"b": func(ctx context.Context, _ int, _ *stepState) error {
				for deadline, _ := ctx.Deadline(); time.Now().Before(deadline); {
					continue
				}
				return onceward.Permanent(errStepFlaky)
			}},
			calls: "a b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", cause: context.DeadlineExceeded,
		},
		{
			name: "a refusal after an unknown outcome still undoes the step",
			faults: faults{"b": func(_ context.Context, try int, _ *stepState) error {
				return []error{errStepFlaky, onceward.Permanent(errStepDeclined)}[try-1]
			}},
			calls: "a b b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", cause: errStepDeclined,
		},
		{
			name: "a panic is a failed attempt", adjust: once,
			faults: faults{"b": func(context.Context, int, *stepState) error { panic("bad \x00\xff bytes") }},
			calls:  "a b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", text: "panic",
		},
		{
			name: "an outage spends no attempt", faults: faults{"b": stepFails(3, onceward.Unavailable(errStepFlaky))}, adjust: once,
			calls: "a b b b b c", trail: "a b c", status: saga.StatusDone,
		},
		{
			name: "a request to retry spends no attempt", faults: faults{"b": stepFails(2, onceward.RetryAfter(0, errStepFlaky))}, adjust: once,
			calls: "a b b b c", trail: "a b c", status: saga.StatusDone,
		},
		{
			name: "a lost commit in another database is the step's own failure", faults: faults{"b": stepFails(always, onceward.Permanent(store.ErrCommitUnknown))},
			calls: "a b -a", trail: "a -a", status: saga.StatusUndone, failed: "b", cause: store.ErrCommitUnknown,
		},
		{
			name: "a step that makes the state too large is undone with that cause",
			faults: faults{"b": func(_ context.Context, _ int, s *stepState) error {
				s.Input = strings.Repeat("x", 2000)
				return nil
			}},
			calls: "a b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", text: "saga state",
		},
		{
			name: "an undo is retried", faults: faults{"c": stepRefuses, "-b": stepFails(3, errStepFlaky)},
			calls: "a b c -b -b -b -b -a", trail: "a b -b -a", status: saga.StatusUndone, failed: "c", cause: errStepDeclined,
		},
		{
			name: "an undo that always fails leaves the saga stuck", faults: faults{"c": stepRefuses, "-b": stepFails(always, errStepFlaky)},
			calls: "a b c -b -b -b -b", trail: "a b", status: saga.StatusStuck, failed: "c", cause: errStepDeclined, text: "undoing b: connection reset",
		},
		{
			name: "past the point of no return a step outlasts its own attempts", faults: faults{"c": stepFails(3, errStepFlaky)}, adjust: pivot,
			calls: "a b c c c c", trail: "a b c", status: saga.StatusDone,
		},
		{
			name: "past the point of no return a refusal undoes nothing", faults: faults{"c": stepRefuses}, adjust: pivot,
			calls: "a b c", trail: "a b", status: saga.StatusStuck, failed: "c", cause: errStepDeclined,
		},
		{
			name: "a point of no return that is refused is not passed", faults: faults{"b": stepRefuses}, adjust: finalPivot,
			calls: "a b -a", trail: "a -a", status: saga.StatusUndone, failed: "b", cause: errStepDeclined,
		},
		{
			name: "nothing is undone while a point of no return is in doubt", faults: faults{"b": stepFails(always, errStepFlaky)}, adjust: finalPivot,
			calls: "a b b b b", trail: "a", status: saga.StatusStuck, failed: "b", cause: errStepFlaky,
		},
		{
			name: "a point of no return in doubt is undone if it has an undo", faults: faults{"b": stepFails(always, errStepFlaky)}, adjust: pivot,
			calls: "a b b b -b -a", trail: "a -b -a", status: saga.StatusUndone, failed: "b", cause: errStepFlaky,
		},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		cfg := stepQuiet
		cfg.Limits.PayloadBytes = 1000
		db = db.Reopen(t, cfg)
		elsewhere, _ := stepDefine(t, db.Reopen(t, stepQuiet), saga.WorkerConfig{}, new(stepScript).steps("a"))
		for _, tt := range tests {
			t.Run(tt.name, func(t *testing.T) {
				script := &stepScript{faults: tt.faults}
				steps := script.steps("a", "b", "c")
				if tt.adjust != nil {
					tt.adjust(steps)
				}
				s, ctx := stepRun(t, db, steps), stepContext(t)

				state, err := s.Do(ctx, tt.name, stepState{})
				assert.Equal(t, strings.Fields(tt.calls), script.called())
				assert.Equal(t, strings.Fields(tt.trail), state.Trail)
				instance, stored, getErr := s.Get(ctx, tt.name)
				require.NoError(t, getErr)
				assert.Equal(t, tt.status, instance.Status)
				assert.Equal(t, state, stored)

				_, farErr := elsewhere.Wait(ctx, tt.name)
				for _, err := range []error{err, farErr} {
					if tt.failed == "" {
						require.NoError(t, err)
						continue
					}
					failure, ok := errors.AsType[*saga.StepError](err)
					require.True(t, ok, "%v", err)
					assert.Equal(t, tt.failed, failure.Step)
					assert.Equal(t, tt.status == saga.StatusStuck, errors.Is(err, saga.ErrStuck))
					require.ErrorContains(t, err, tt.text)
					require.NotErrorIs(t, err, saga.ErrCancelled)
					if tt.cause != nil {
						require.ErrorIs(t, err, tt.cause)
					}
				}
			})
		}
	})
}

func TestStepKeysAreStableAndDistinct(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		script := &stepScript{faults: map[string]stepFault{"a": stepFails(2, errStepFlaky), "b": stepRefuses, "-a": stepFails(2, errStepFlaky)}}
		s := stepRun(t, db, script.steps("a", "b"))
		for _, key := range []string{"first", "second"} {
			stepStart(t, s, key)
			stepFailed(t, s, key, errStepDeclined)
		}
		var all []string
		for name, keys := range script.keys {
			keys = slices.Compact(keys)
			assert.Len(t, keys, 2, "%s has one key in each saga", name)
			all = append(all, keys...)
		}
		slices.Sort(all)
		assert.Len(t, slices.Compact(all), 6)
	})
}

func TestStepRetryWaitsForItsBackoff(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		script := &stepScript{faults: map[string]stepFault{"a": stepFails(1, errStepFlaky)}}
		steps := script.steps("a")
		steps[0].Backoff = onceward.Backoff{Initial: time.Hour}
		s := stepRun(t, db, steps)
		stepStart(t, s, "waits")
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE attempts = 1`)
		stepStart(t, s, "passes")
		stepDone(t, s, "passes")

		instance, _, err := s.Get(t.Context(), "waits")
		require.NoError(t, err)
		assert.Equal(t, saga.StatusRunning, instance.Status)
		assert.Equal(t, errStepFlaky.Error(), instance.Error)
		db.Core().Advance(2 * time.Hour)
		stepDone(t, s, "waits")
	})
}

func TestStepsOutliveTheCallersContext(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		caller, leave := context.WithCancel(t.Context())
		left := make(chan struct{})
		s := stepRun(t, db, (&stepScript{faults: map[string]stepFault{
			"b": func(context.Context, int, *stepState) error {
				leave()
				<-left
				return onceward.Permanent(errStepDeclined)
			},
			"-a": func(ctx context.Context, _ int, _ *stepState) error { return ctx.Err() },
		}}).steps("a", "b"))

		_, err := s.Do(caller, "k", stepState{})
		close(left)
		require.ErrorIs(t, err, context.Canceled)
		assert.Equal(t, []string{"a", "-a"}, stepFailed(t, s, "k", errStepDeclined))
	})
}

func TestStepsAreObservedAndCarryTheOrigin(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		origin := onceward.Origin{
			CorrelationID: "request-1", CausationID: "message-1", TraceState: "a=b",
			TraceParent: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
		}
		traced := func(ctx context.Context, _ int, _ *stepState) error {
			assert.Equal(t, origin, onceward.OriginFrom(ctx))
			return nil
		}
		steps := (&stepScript{faults: map[string]stepFault{"a": traced, "b": stepRefuses, "-a": traced}}).steps("a", "b")
		starter, _ := stepDefine(t, db, saga.WorkerConfig{}, steps)
		id, err := starter.Start(onceward.WithOrigin(t.Context(), origin), "k", stepState{})
		require.NoError(t, err)

		var seen testdb.Recorder
		stepRun(t, db.Reopen(t, store.Config{Observer: &seen}), steps)
		operation := func(kind onceward.OperationKind, step string) onceward.Operation {
			return onceward.Operation{Kind: kind, Name: "order", SagaID: id, Step: step}
		}
		assert.Equal(t, operation(onceward.OpUndo, "a"), seen.Await(t, 1, onceward.OpUndo, onceward.OutcomeDone)[0].Operation)
		assert.Equal(t, operation(onceward.OpStep, "a"), seen.Await(t, 1, onceward.OpStep, onceward.OutcomeDone)[0].Operation)
		failed := seen.Await(t, 1, onceward.OpStep, onceward.OutcomeFailed)[0]
		assert.Equal(t, operation(onceward.OpStep, "b"), failed.Operation)
		require.ErrorIs(t, failed.Err, errStepDeclined)
	})
}

func TestStepDefinitionsAreCheckedWhenBuilt(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	do := new(stepScript).action("a")
	foreign := saga.InTx(func(context.Context, string, *stepState) ([]onceward.Message, error) { return nil, nil })
	for _, tt := range []struct {
		want, kind string
		steps      stepList
	}{
		{"needs a step", "k", nil},
		{"not retired", "k", stepList{{Name: "a", Do: do, Retired: true}}},
		{"the kind is", "two words", stepList{{Name: "a", Do: do}}},
		{"already has the kind", "order", stepList{{Name: "a", Do: do}}},
		{"the name is", "k", stepList{{Name: "a/undo", Do: do}}},
		{"used twice", "k", stepList{{Name: "a", Do: do}, {Name: "a", Do: do}}},
		{"Do is required", "k", stepList{{Name: "a", Do: saga.Call[stepState](nil)}}},
		{"another type of transaction", "k", stepList{{Name: "a", Do: do, Undo: foreign}}},
		{"Timeout", "k", stepList{{Name: "a", Do: do, Timeout: -1}}},
		{"MaxAttempts", "k", stepList{{Name: "a", Do: do, MaxAttempts: -1}}},
	} {
		t.Run(tt.want, func(t *testing.T) {
			_, w := stepDefine(t, db, saga.WorkerConfig{}, stepList{{Name: "a", Do: do}})
			_, err := saga.New(w, tt.kind, tt.steps, saga.Config{})
			require.ErrorIs(t, err, onceward.ErrInvalid)
			require.ErrorContains(t, err, tt.want)
		})
	}
}
