package saga_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/saga"
)

// decision is the value of a signal. Word says what its handler does.
type decision struct{ Word string }

var approval = saga.NewSignal[decision]("approval")

// flowWait is shorter than stepLease, so that passing a deadline ends no lease.
const flowWait = time.Minute

func decide(_ context.Context, s *stepState, d decision) error {
	s.Trail = append(s.Trail, d.Word)
	switch d.Word {
	case "no":
		return onceward.Permanent(errStepDeclined)
	case "flaky":
		return errStepFlaky
	case "maybe":
		return saga.ErrKeepWaiting
	}
	return nil
}

// flowRig is a worker on which a test defines kinds, and then runs them.
type flowRig struct {
	*testing.T
	db        *testdb.DB
	worker    *saga.Worker[testdb.Tx]
	instances *saga.Instances
	script    *stepScript
	unused    chan string // each is a key and a word
}

func newFlowRig(t *testing.T, db *testdb.DB, cfg saga.WorkerConfig, faults map[string]stepFault) *flowRig {
	t.Helper()
	cfg.LeaseTime, cfg.PollInterval = stepLease, 20*time.Millisecond
	w, err := saga.NewWorker(db.Store, cfg)
	require.NoError(t, err)
	return &flowRig{T: t, db: db, worker: w, instances: saga.NewInstances(db.Store), script: &stepScript{faults: faults}, unused: make(chan string, 100)}
}

func (r *flowRig) define(kind string, steps ...saga.Step[stepState]) *stepSaga {
	r.Helper()
	s, err := saga.New(r.worker, kind, steps, saga.Config{MaxAttempts: 2, Backoff: stepSoon})
	require.NoError(r, err)
	return s
}

func (r *flowRig) step(name string) saga.Step[stepState] { return r.script.steps(name)[0] }

// approve is a step that awaits approval, and has an undo.
func (r *flowRig) approve() saga.Step[stepState] {
	return saga.Step[stepState]{Name: "approve", Do: saga.Await(approval, flowWait, decide), Undo: r.script.action("-approve"), Backoff: stepSoon}
}

// hook has s's unused approvals sent to r.unused.
func (r *flowRig) hook(s *stepSaga) *stepSaga {
	r.Helper()
	require.NoError(r, saga.OnUnused(s, approval, func(_ context.Context, _ testdb.Tx, key string, _ stepState, d decision) ([]onceward.Message, error) {
		r.unused <- key + " " + d.Word
		return nil, nil
	}))
	return s
}

func (r *flowRig) run() (stop func()) { return testdb.Start(r, r.worker.Run) }

func (r *flowRig) say(s *stepSaga, key, word string) {
	r.Helper()
	require.NoError(r, s.Signal(stepContext(r.T), key, approval.With(word, decision{word})))
}

// sayInTurn sends each word to the key before it, once the last has had its effect.
func (r *flowRig) sayInTurn(s *stepSaga, keysAndWords ...string) {
	r.Helper()
	for i := 0; i < len(keysAndWords); i += 2 {
		r.idle()
		r.say(s, keysAndWords[i], keysAndWords[i+1])
	}
	r.idle()
}

func (r *flowRig) get(s *stepSaga, key string) saga.Instance {
	r.Helper()
	got, _, err := s.Get(r.Context(), key)
	require.NoError(r, err)
	return got
}

// reaches waits until a key's saga has a status at a step.
func (r *flowRig) reaches(kind, key string, status saga.Status, step string) {
	r.Helper()
	r.db.AwaitInt(r, 1, `SELECT count(*) FROM {sagas} WHERE kind = $1 AND key = $2 AND status = $3 AND step = $4`, kind, key, string(status), step)
}

// idle waits until all news has been passed on and acted on, and every hook has run.
func (r *flowRig) idle() {
	r.Helper()
	r.db.AwaitInt(r, 0, `SELECT (SELECT count(*) FROM {saga_wakes}) + (SELECT count(*) FROM {saga_timeouts}) +
		(SELECT count(*) FROM {sagas} WHERE due_at <= {after 31536000000000000} OR owner <> '')`)
}

func (r *flowRig) advance(d time.Duration) {
	r.Helper()
	oncewardtest.Advance(r, r.db.Store, d)
}
