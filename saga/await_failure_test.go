package saga_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestAPanicInAWaitsFunctionUndoesItsSaga(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child := r.define("child", r.step("x"))
		sagas := map[string]*stepSaga{}
		for name, step := range map[string]saga.Step[stepState]{
			"when":    {Do: r.script.action("no"), When: func(stepState) bool { panic("boom") }},
			"sleep":   {Do: saga.Sleep(func(stepState) time.Duration { panic("boom") })},
			"handler": {Do: saga.Await(approval, 0, func(context.Context, *stepState, decision) error { panic("boom") })},
			"start":   {Do: saga.Child(child, func(stepState) (string, stepState) { panic("boom") }, nil)},
			"done":    {Do: saga.Child(child, func(s stepState) (string, stepState) { return "c", s }, func(*stepState, stepState) { panic("boom") })},
		} {
			step.Name, step.Backoff = name, stepSoon
			sagas[name] = r.define(name, r.step("a"), step)
			stepStart(t, sagas[name], "k")
		}
		r.say(r.hook(sagas["handler"]), "k", "yes")
		r.run()
		for name, s := range sagas {
			state, err := s.Wait(stepContext(t), "k")
			require.ErrorContains(t, err, "boom", name)
			assert.Equal(t, []string{"a", "-a"}, state.Trail, name)
		}
		assert.Equal(t, "k yes", testdb.Receive(t, r.unused))
		assert.Equal(t, saga.StatusUndone, r.get(child, "c").Status)
	})
}

func TestAFailedNoticeDoesNotOverruleThenContinue(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{"tell": stepFails(2, errStepFlaky)})
		wait := r.approve()
		wait.OnDeadline, wait.AfterDeadline = r.script.action("tell"), saga.ThenContinue
		s := r.define("order", r.step("a"), wait, r.step("b"))
		r.run()
		stepStart(t, s, "k")
		r.idle()
		r.advance(2 * flowWait)
		stepFailed(t, s, "k", saga.ErrStuck)
		require.NoError(t, r.instances.Resume(t.Context(), r.get(s, "k").ID))
		assert.Equal(t, []string{"a", "tell", "b"}, stepDone(t, s, "k"))
	})
}

func TestResumeUsesALateValueThoughTheNoticeFails(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{"tell": stepRefuses})
		wait := r.approve()
		wait.OnDeadline, wait.AfterDeadline = r.script.action("tell"), saga.ThenPark
		s := r.define("order", wait)
		r.run()
		id := stepStart(t, s, "k")
		r.idle()
		r.advance(2 * flowWait)
		r.reaches("order", "k", saga.StatusStuck, "approve")
		r.sayInTurn(s, "k", "yes")
		require.NoError(t, r.instances.Resume(t.Context(), id))
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "k"))
	})
}

func TestEachDeadlineHasItsOwnKey(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		wait := r.approve()
		wait.OnDeadline, wait.AfterDeadline = r.script.action("tell"), saga.ThenPark
		s := r.define("order", wait)
		r.run()
		id := stepStart(t, s, "k")
		for range 2 {
			r.idle()
			r.advance(2 * flowWait)
			r.reaches("order", "k", saga.StatusStuck, "approve")
			require.NoError(t, r.instances.Resume(t.Context(), id))
		}
		r.idle()
		assert.NotEqual(t, r.script.keys["tell"][0], r.script.keys["tell"][1])
	})
}

func TestACancelEndsTheContextOfASignalsHandler(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		reached := make(chan struct{}, 100)
		s, w := stepDefine(t, db, saga.WorkerConfig{LeaseTime: 2 * time.Second}, stepList{{
			Name: "approve", Timeout: time.Hour, Do: saga.Await(approval, 0, func(ctx context.Context, _ *stepState, _ decision) error {
				reached <- struct{}{}
				<-ctx.Done()
				return ctx.Err()
			}),
		}})
		testdb.Start(t, w.Run)
		id := stepStart(t, s, "k")
		require.NoError(t, s.Signal(t.Context(), "k", approval.With("1", decision{})))
		testdb.Receive(t, reached)
		require.NoError(t, saga.NewInstances(db.Store).Cancel(t.Context(), id))
		stepFailed(t, s, "k", saga.ErrCancelled)
	})
}
