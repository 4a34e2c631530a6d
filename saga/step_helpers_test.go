package saga_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// stepLease is long enough that only a test which moves the clock outlives it.
const stepLease = time.Hour

var (
	errStepDeclined = errors.New("card declined")
	errStepFlaky    = errors.New("connection reset")

	stepSoon  = onceward.Backoff{Initial: time.Millisecond, Max: time.Millisecond}
	stepQuiet = store.Config{Logger: slog.New(slog.DiscardHandler)}
)

type stepState struct {
	Input string
	Trail []string // the actions that succeeded
}

type (
	stepSaga = saga.Saga[stepState, testdb.Tx]
	stepList = []saga.Step[stepState]

	// stepFault is what an action does on its nth try, counting from one.
	stepFault func(ctx context.Context, try int, s *stepState) error
)

// stepScript makes steps that note their calls. The undo of a is named -a.
type stepScript struct {
	faults map[string]stepFault

	mu    sync.Mutex
	calls []string
	keys  map[string][]string
}

func (sc *stepScript) action(name string) saga.Action[stepState] {
	return saga.Call(func(ctx context.Context, key string, s *stepState) error {
		sc.mu.Lock()
		if sc.keys == nil {
			sc.keys = map[string][]string{}
		}
		sc.calls, sc.keys[name] = append(sc.calls, name), append(sc.keys[name], key)
		try := len(sc.keys[name])
		sc.mu.Unlock()
		s.Trail = append(s.Trail, name)
		if fault := sc.faults[name]; fault != nil {
			return fault(ctx, try, s)
		}
		return nil
	})
}

func (sc *stepScript) steps(names ...string) (steps stepList) {
	for _, name := range names {
		steps = append(steps, saga.Step[stepState]{
			Name: name, Do: sc.action(name), Undo: sc.action("-" + name), Backoff: stepSoon,
		})
	}
	return steps
}

func (sc *stepScript) called() []string {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	return slices.Clone(sc.calls)
}

// stepFails fails the first n tries.
func stepFails(n int, err error) stepFault {
	return func(_ context.Context, try int, _ *stepState) error {
		if try <= n {
			return err
		}
		return nil
	}
}

func stepRefuses(context.Context, int, *stepState) error { return onceward.Permanent(errStepDeclined) }

// stepGate holds an action's first try until it is opened or its context ends.
type stepGate struct{ reached, open chan struct{} }

func newStepGate() stepGate { return stepGate{make(chan struct{}), make(chan struct{})} }

func (g stepGate) hold(ctx context.Context, try int, _ *stepState) error {
	if try > 1 {
		return nil
	}
	close(g.reached)
	select {
	case <-g.open:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// stepDefine defines the kind "order" on a new worker, which is not running.
func stepDefine(t *testing.T, db *testdb.DB, cfg saga.WorkerConfig, steps stepList) (*stepSaga, *saga.Worker[testdb.Tx]) {
	t.Helper()
	if cfg.LeaseTime == 0 {
		cfg.LeaseTime = stepLease
	}
	cfg.PollInterval = 20 * time.Millisecond
	w, err := saga.NewWorker(db.Store, cfg)
	require.NoError(t, err)
	s, err := saga.New(w, "order", steps, saga.Config{MaxAttempts: 4, Backoff: stepSoon})
	require.NoError(t, err)
	return s, w
}

// stepRun is stepDefine with the worker running.
func stepRun(t *testing.T, db *testdb.DB, steps stepList) *stepSaga {
	t.Helper()
	s, w := stepDefine(t, db, saga.WorkerConfig{}, steps)
	testdb.Start(t, w.Run)
	return s
}

func stepContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	t.Cleanup(cancel)
	return ctx
}

func stepStart(t *testing.T, s *stepSaga, key string) (id string) {
	t.Helper()
	id, err := s.Start(stepContext(t), key, stepState{Input: key})
	require.NoError(t, err)
	return id
}

// stepDone waits for a saga to succeed, and returns its trail.
func stepDone(t *testing.T, s *stepSaga, key string) []string {
	t.Helper()
	state, err := s.Wait(stepContext(t), key)
	require.NoError(t, err)
	return state.Trail
}

// stepFailed waits for a saga to fail with a cause, and returns its trail.
func stepFailed(t *testing.T, s *stepSaga, key string, cause error) []string {
	t.Helper()
	state, err := s.Wait(stepContext(t), key)
	require.ErrorIs(t, err, cause)
	return state.Trail
}

// stepHistory returns an instance's events, each as its kind and its step.
func stepHistory(t *testing.T, db *testdb.DB, id string) (lines []string) {
	t.Helper()
	events, _, err := saga.NewInstances(db.Store).History(t.Context(), id, onceward.Page{})
	require.NoError(t, err)
	for _, e := range events {
		lines = append(lines, string(e.Kind)+" "+e.Step)
	}
	return lines
}
