package saga_test

import (
	"context"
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

func TestAwaitEndsInOneWay(t *testing.T) {
	t.Parallel()
	tests := []struct {
		name    string
		then    saga.Then
		early   string // signals sent before any worker runs
		events  string // once it waits: a word to send, or one of those below
		final   bool   // the wait is a point of no return
		lastErr bool   // the step after the wait refuses

		trail, unused string
		cause         error
	}{
		{name: "a signal moves it on", events: "yes", trail: "a yes b"},
		{name: "one that came early is kept", early: "yes", trail: "a yes b"},
		{name: "one that is repeated counts once", early: "maybe maybe", events: "maybe yes", trail: "a maybe yes b"},
		{name: "signals are used in order, and a spare goes to the hook", early: "maybe yes no", trail: "a maybe yes b", unused: "no"},
		{name: "a refusal uses the signal and undoes", events: "no", trail: "a -a", cause: errStepDeclined},
		{name: "a handler that keeps failing leaves the signal to the hook", events: "flaky", trail: "a -a", unused: "flaky", cause: errStepFlaky},
		{name: "a later failure undoes it", events: "yes", lastErr: true, trail: "a yes -approve -a", cause: errStepDeclined},
		{name: "a cancel wakes and undoes it", events: "CANCEL", trail: "a -a", cause: saga.ErrCancelled},
		{name: "the deadline undoes it", events: "LATE", trail: "a late -a", cause: saga.ErrDeadline},
		{name: "and the step too, if a signal took effect", events: "maybe LATE", trail: "a maybe late -approve -a", cause: saga.ErrDeadline},
		{name: "waiting on does not move the deadline", events: "HALF maybe HALF", trail: "a maybe late -approve -a", cause: saga.ErrDeadline},
		{name: "a signal beats a deadline that passed while no worker ran", events: "STOP yes LATE RUN", trail: "a yes b"},
		{name: "but not if it was sent later", events: "STOP LATE yes RUN", trail: "a late -a", unused: "yes", cause: saga.ErrDeadline},
		{name: "it can go on at the deadline", then: saga.ThenContinue, events: "LATE", trail: "a late b"},
		{name: "and is then not undone", then: saga.ThenContinue, events: "LATE", lastErr: true, trail: "a late -a", cause: errStepDeclined},
		{name: "it can wait for an operator", then: saga.ThenPark, events: "LATE", trail: "a late", cause: saga.ErrStuck},
		{name: "whose resume uses a late signal", then: saga.ThenPark, events: "LATE yes RESUME", trail: "a late yes b"},
		{name: "or begins the wait again", then: saga.ThenPark, events: "LATE RESUME HALF yes", trail: "a late yes b"},
		{name: "or who cancels it", then: saga.ThenPark, events: "LATE yes CANCEL", trail: "a late -a", unused: "yes", cause: saga.ErrCancelled},
		{name: "as a point of no return it outlasts a cancel", then: saga.ThenPark, final: true, events: "CANCEL yes", trail: "a yes b"},
		{name: "and stays parked", then: saga.ThenPark, final: true, events: "LATE yes CANCEL", trail: "a late", cause: saga.ErrStuck},
		{name: "such a wait is not undone on a guess", then: saga.ThenPark, events: "flaky", trail: "a", cause: saga.ErrStuck},
	}
	testdb.Each(t, func(t *testing.T, shared *testdb.DB) {
		for _, tt := range tests {
			t.Run(tt.name, func(t *testing.T) {
				shared.Exec(t, `DELETE FROM {sagas}`)
				r := newFlowRig(t, shared, saga.WorkerConfig{}, map[string]stepFault{})
				if tt.lastErr {
					r.script.faults["b"] = stepRefuses
				}
				wait := r.approve()
				wait.PointOfNoReturn = tt.final
				wait.AfterDeadline, wait.OnDeadline = tt.then, saga.InTx(func(_ context.Context, _ testdb.Tx, s *stepState) ([]onceward.Message, error) {
					s.Trail = append(s.Trail, "late")
					return nil, nil
				})
				s := r.hook(r.define("order", r.step("a"), wait, r.step("b")))
				id := stepStart(t, s, "k")
				for word := range strings.FieldsSeq(tt.early) {
					r.say(s, "k", word)
				}
				stop := r.run()
				for event := range strings.FieldsSeq(tt.events) {
					if stop != nil {
						r.db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE status = 'running'`)
						r.idle()
					}
					switch event {
					case "STOP":
						stop()
						stop = nil
					case "RUN":
						stop = r.run()
					case "HALF":
						r.advance(flowWait * 51 / 100)
					case "LATE":
						r.advance(flowWait + time.Second)
					case "CANCEL":
						require.NoError(t, r.instances.Cancel(t.Context(), id))
					case "RESUME":
						require.NoError(t, r.instances.Resume(t.Context(), id))
					default:
						r.say(s, "k", event)
					}
				}
				assert.Equal(t, strings.Fields(tt.trail), stepFailed(t, s, "k", tt.cause))
				r.idle()
				if tt.unused != "" {
					assert.Equal(t, "k "+tt.unused, testdb.Receive(t, r.unused))
				}
				assert.Empty(t, r.unused)
			})
		}
	})
}

func TestAWaitingSagaSaysWhatForAndUntilWhen(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var seen testdb.Recorder
		r := newFlowRig(t, db.Reopen(t, store.Config{Observer: &seen}), saga.WorkerConfig{}, nil)
		s := r.define("order", r.approve())
		r.run()
		id := stepStart(t, s, "k")
		r.reaches("order", "k", saga.StatusWaiting, "approve")
		waiting, _, err := r.instances.List(t.Context(), saga.Filter{Status: saga.StatusWaiting}, onceward.Page{})
		require.NoError(t, err)
		require.Len(t, waiting, 1)
		assert.Equal(t, "approval", waiting[0].Signal)
		assert.WithinDuration(t, waiting[0].UpdatedAt.Add(flowWait), waiting[0].Until, time.Second)

		r.advance(flowWait / 4)
		sender := onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: "second request"})
		require.NoError(t, s.Signal(sender, "k", approval.With("s1", decision{"yes"})))
		stepDone(t, s, "k")
		events, _, err := r.instances.History(t.Context(), id, onceward.Page{})
		require.NoError(t, err)
		assert.Equal(t, []string{"waiting approve", "done approve"}, stepHistory(t, db, id))
		assert.Equal(t, []string{"s1", "second request"}, []string{events[1].MessageID, events[1].CorrelationID})
		assert.GreaterOrEqual(t, seen.Await(t, 1, onceward.OpWait, onceward.OutcomeDone)[0].Waited, flowWait/4)
	})
}

func TestSleepEndsOnTheDatabasesClock(t *testing.T) {
	t.Parallel()
	until := func(at time.Time) saga.Action[stepState] {
		return saga.SleepUntil(func(stepState) time.Time { return at })
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		sagas := map[string]*stepSaga{}
		for kind, nap := range map[string]saga.Action[stepState]{
			"for":      saga.Sleep(func(s stepState) time.Duration { return time.Duration(len(s.Input)) * time.Hour }),
			"until":    until(time.Now().Add(2 * time.Hour)),
			"negative": saga.Sleep(func(stepState) time.Duration { return -time.Hour }),
			"past":     until(time.Now().Add(-time.Hour)),
			"zero":     until(time.Time{}),
			"far":      until(time.Date(99999, 1, 1, 0, 0, 0, 0, time.UTC)),
		} {
			sagas[kind] = r.define(kind, r.step("a"), saga.Step[stepState]{Name: "nap", Do: nap}, r.step("b"))
			stepStart(t, sagas[kind], "kk")
		}
		r.run()
		for _, kind := range []string{"negative", "past", "zero"} {
			assert.Equal(t, []string{"a", "b"}, stepDone(t, sagas[kind], "kk"), kind)
		}
		db.AwaitInt(t, 3, `SELECT count(*) FROM {sagas} WHERE status = 'waiting'`)
		r.advance(time.Hour)
		r.idle()
		assert.Equal(t, 3, db.Int(t, `SELECT count(*) FROM {sagas} WHERE status = 'waiting'`))
		r.advance(time.Hour)
		stepDone(t, sagas["for"], "kk")
		stepDone(t, sagas["until"], "kk")

		far, _, err := sagas["far"].Get(t.Context(), "kk")
		require.NoError(t, err)
		require.NoError(t, r.instances.Cancel(t.Context(), far.ID))
		assert.Equal(t, []string{"a", "-a"}, stepFailed(t, sagas["far"], "kk", saga.ErrCancelled))
	})
}

func TestWhenDecidesOnce(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, tt := range []struct {
			name, calls string
			answers     []bool // of When in turn; after them it panics
			b           stepFault
		}{
			{"a step that does not apply is neither done nor undone", "a c -a", []bool{false}, nil},
			{"one that applies is both", "a b c -b -a", []bool{true}, nil},
			{"it is not asked again for a retry", "a b b c -b -a", []bool{true, false}, stepFails(1, errStepFlaky)},
			{"or after a crash", "a b b c -b -a", []bool{true, false}, workerDies(db)},
			{"one that panics fails a step that never ran", "a -a", nil, nil},
		} {
			t.Run(tt.name, func(t *testing.T) {
				r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{"b": tt.b, "c": stepRefuses})
				b, asked := r.step("b"), make(chan bool, 2)
				for _, answer := range tt.answers {
					asked <- answer
				}
				close(asked)
				b.When = func(stepState) bool {
					answer, ok := <-asked
					if !ok {
						panic("no answer")
					}
					return answer
				}
				s := r.define("order", r.step("a"), b, r.step("c"))
				r.run()
				_, err := s.Do(stepContext(t), tt.name, stepState{})
				require.ErrorAs(t, err, new(*saga.StepError))
				assert.Equal(t, strings.Fields(tt.calls), r.script.called())
			})
		}
	})
}

func TestWhatComesAsASagaBeginsToWaitWakesIt(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for key, cause := range map[string]error{"signal": nil, "cancel": saga.ErrCancelled} {
			t.Run(key, func(t *testing.T) {
				r, gate := newFlowRig(t, db, saga.WorkerConfig{}, nil), newStepGate()
				s := r.define("order", saga.Step[stepState]{Name: "approve", Do: saga.Await(approval, 0, decide), When: func(stepState) bool {
					return gate.hold(t.Context(), 1, nil) == nil
				}})
				r.run()
				id := stepStart(t, s, key)
				testdb.Receive(t, gate.reached)
				if cause == nil {
					r.say(s, key, "yes")
					db.AwaitInt(t, 1, `SELECT wakes FROM {sagas} WHERE id = $1`, id)
				} else {
					require.NoError(t, r.instances.Cancel(t.Context(), id))
				}
				close(gate.open)
				stepFailed(t, s, key, cause)
			})
		}
	})
}

func TestAWorkerThatLostItsLeaseUsesNoSignal(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var seen testdb.Recorder
		paused, gate := newFlowRig(t, db.Reopen(t, store.Config{Observer: &seen}), saga.WorkerConfig{}, nil), newStepGate()
		s := paused.define("order", saga.Step[stepState]{Name: "approve", Timeout: testdb.Patience, Do: saga.Await(approval, 0, func(ctx context.Context, s *stepState, _ decision) error {
			return gate.hold(ctx, 1, s)
		})})
		stop := paused.run()
		id := stepStart(t, s, "k")
		paused.say(s, "k", "yes")
		testdb.Receive(t, gate.reached)

		db.Exec(t, `UPDATE {sagas} SET version = version + 1, owner = 'another' WHERE id = $1`, id)
		close(gate.open)
		seen.Await(t, 1, onceward.OpStep, onceward.OutcomeDone)
		stop()
		db.Core().Advance(2 * stepLease)
		successor := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s = successor.define("order", successor.approve())
		successor.run()
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "k"))
	})
}
