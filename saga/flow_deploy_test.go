package saga_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestAWorkerThatLacksAStepDoesNotAnswerItsWhen(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, next := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		_, err := saga.New(old.worker, "order", stepList{old.step("a")}, saga.Config{Backoff: onceward.Backoff{Initial: flowWait, Max: flowWait}})
		require.NoError(t, err)
		fee := next.step("fee")
		fee.When = func(stepState) bool { return false }
		s := next.define("order", next.step("a"), fee)
		stepStart(t, s, "k")
		stop := old.run()
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE error <> '' AND owner = ''`)
		stop()
		next.run()
		next.advance(2 * flowWait)
		assert.Equal(t, []string{"a"}, stepDone(t, s, "k"), "When is false")
	})
}

func TestASignalForAnInstanceFromBeforeItsAwaitGoesToTheHook(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, r := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		nap := saga.Step[stepState]{Name: "nap", Do: saga.Sleep(func(stepState) time.Duration { return flowWait })}
		stepStart(t, old.define("order", nap), "k")
		s := r.hook(r.define("order", nap, r.approve()))
		r.run()
		r.reaches("order", "k", saga.StatusWaiting, "nap")
		r.say(s, "k", "yes")
		r.idle()
		r.advance(2 * flowWait)
		stepDone(t, s, "k")
		r.idle()
		assert.Len(t, r.unused, 1, "accepted and never used")
		r.advance(365 * 24 * time.Hour)
		_, err := saga.Prune(t.Context(), db.Store)
		require.NoError(t, err)
		r.idle()
		assert.Empty(t, testdb.Column[string](t, db, `SELECT state FROM {saga_signals}`), "after pruning")
	})
}

func TestAStepThatADeployMadeParallelIsNotUndoneByDoingNothing(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, r := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		stepStart(t, old.define("order", old.step("book"), old.approve()), "k")
		stop := old.run()
		old.idle()
		stop()
		s := r.define("order", saga.Step[stepState]{Name: "book", Do: saga.Parallel(r.step("flight"), r.step("hotel"))}, r.approve())
		r.run()
		r.sayInTurn(s, "k", "no")
		stepFailed(t, s, "k", saga.ErrStuck)
	})
}

func TestAnAwaitIsNotPassedByAWorkerThatHasACallOfItsName(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, next := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		old.define("order", old.step("approve"), old.step("pay"))
		stepStart(t, next.define("order", next.approve(), next.step("pay")), "k")
		old.run()
		old.reaches("order", "k", saga.StatusStuck, "approve")
		assert.Empty(t, old.script.called())
	})
}

func TestARemovedParallelDoesNotWaitUnseen(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, r := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		stepStart(t, old.define("order", old.step("a"), saga.Step[stepState]{Name: "all", Do: saga.Parallel(old.approve())}), "k")
		stop := old.run()
		old.idle()
		stop()
		s := r.define("order", r.step("a"))
		r.run()
		r.advance(365 * 24 * time.Hour)
		stepFailed(t, s, "k", saga.ErrStuck)
	})
}
func TestNoWorkerCancelsAWaitThatDecidesThePointOfNoReturn(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		old, r := newFlowRig(t, db, saga.WorkerConfig{}, nil), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		old.define("order", old.step("a"))
		s := r.define("order", saga.Step[stepState]{Name: "settle", Do: saga.Await(approval, 0, decide), PointOfNoReturn: true})
		id := stepStart(t, s, "k")
		require.NoError(t, r.instances.Cancel(t.Context(), id))
		stop := old.run()
		stepFailed(t, s, "k", saga.ErrStuck)
		stop()
		require.NoError(t, r.instances.Resume(t.Context(), id))
		r.run()
		r.sayInTurn(s, "k", "yes")
		stepDone(t, s, "k")
	})
}
