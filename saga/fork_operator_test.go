package saga_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// payee is x, an approval, the point of no return y, and another approval.
func (r *flowRig) payee() *stepSaga {
	y, again := r.step("y"), r.approve()
	y.PointOfNoReturn, again.Name = true, "again"
	return r.define("child", r.step("x"), r.approve(), y, again)
}

func TestTheOperatorIsToldOfEveryChildThatCannotBeUndone(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child := r.payee()
		s := r.define("order", r.step("a"), childStep(child, "1", "2", "3"))
		r.run()
		stepStart(t, s, "k")
		r.sayInTurn(child, "k1", "yes", "k1", "ok", "k2", "yes", "k2", "ok", "k3", "no")
		assert.Regexp(t, `^2 of 3 cannot be undone.*"k1".*"k2"`, r.get(s, "k").Error)
	})
}

func TestAResumeDoesNotAcknowledgeWhatItsErrorNeverSaid(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{"-hotel": stepFails(2, errStepFlaky)})
		child := r.payee()
		pay := childStep(child, "1", "2")
		pay.Name = "pay"
		s := r.define("order", r.step("a"), saga.Step[stepState]{Name: "all", Do: saga.Parallel(r.step("hotel"), pay)})
		r.run()
		id := stepStart(t, s, "k")
		r.sayInTurn(child, "k1", "yes", "k1", "ok", "k2", "no")
		db.AwaitInt(t, 3, `SELECT count(*) FROM {sagas} WHERE status = 'stuck'`)
		r.idle()
		require.NoError(t, r.instances.Resume(t.Context(), id))
		r.idle()
		assert.Contains(t, r.get(s, "k").Error, "cannot be undone")
		require.NoError(t, r.instances.Resume(t.Context(), testdb.Column[string](t, db, `SELECT id FROM {sagas} WHERE step = 'pay'`)[0]))
		r.reaches("order", "k", saga.StatusUndone, "")
	})
}

func TestASiblingsFailureDoesNotGuessAParkedWait(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		transfer := r.step("transfer")
		transfer.Undo = saga.Action[stepState]{}
		child := r.define("child", r.step("reserve"), saga.Step[stepState]{Name: "approve", Do: saga.Await(approval, 0, decide)}, transfer,
			saga.Step[stepState]{Name: "settle", Do: saga.Await(approval, flowWait, decide), AfterDeadline: saga.ThenPark, PointOfNoReturn: true})
		s := r.define("order", childStep(child, "1", "2"))
		r.run()
		stepStart(t, s, "k")
		r.sayInTurn(child, "k1", "yes")
		r.advance(2 * flowWait)
		r.reaches("child", "k1", saga.StatusStuck, "settle")
		r.sayInTurn(child, "k2", "no")
		assert.Equal(t, saga.StatusStuck, r.get(child, "k1").Status)
		assert.Contains(t, r.get(s, "k").Error, saga.ErrDeadline.Error())
		r.sayInTurn(child, "k1", "no")
		require.NoError(t, r.instances.Resume(t.Context(), r.get(s, "k").ID))
		stepFailed(t, s, "k", errStepDeclined)
	})
}

func TestAClashPastThePointOfNoReturnHasAWayOut(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		wire := r.step("wire")
		wire.PointOfNoReturn = true
		s := r.define("order", wire, saga.Step[stepState]{Name: "all", Do: saga.Parallel(r.step("mail"), r.step("sms"))})
		r.run()
		id := stepStart(t, s, "k")
		stepFailed(t, s, "k", saga.ErrStuck)
		require.NoError(t, r.instances.Resume(t.Context(), id))
		assert.Equal(t, []string{"wire", "mail"}, stepDone(t, s, "k"))
	})
}

func TestAChildIsKeptForItsOwnRetention(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child, err := saga.New(r.worker, "child", stepList{r.step("pay")}, saga.Config{Retention: 365 * 24 * time.Hour})
		require.NoError(t, err)
		s, err := saga.New(r.worker, "order", stepList{childStep(child, "1")}, saga.Config{Retention: 24 * time.Hour})
		require.NoError(t, err)
		r.run()
		stepStart(t, s, "k")
		stepDone(t, s, "k")
		r.advance(48 * time.Hour)
		_, err = saga.Prune(t.Context(), db.Store)
		require.NoError(t, err)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE kind = 'order'`)
		_, err = child.Do(stepContext(t), "k1", stepState{Input: "k1"})
		require.NoError(t, err)
		assert.Equal(t, []string{"pay"}, r.script.called())
	})
}
func TestACancelComesTooLateAfterAGrandchildsPointOfNoReturn(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child := r.payee()
		s := r.define("order", saga.Step[stepState]{Name: "all", Do: saga.Parallel(childStep(child, "1"),
			saga.Step[stepState]{Name: "nap", Do: saga.SleepUntil(func(stepState) time.Time { return time.Time{} })})})
		r.run()
		id := stepStart(t, s, "k")
		r.sayInTurn(child, "k1", "yes")
		require.NoError(t, r.instances.Cancel(t.Context(), id))
		r.sayInTurn(child, "k1", "ok")
		stepDone(t, s, "k")
	})
}
