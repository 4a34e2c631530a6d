package saga_test

import (
	"context"
	"log/slog"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// workerDies leaves the database as a killed process would: the first try never
// returns, nothing more is written, and the lease runs out.
func workerDies(db *testdb.DB) stepFault {
	return func(_ context.Context, try int, _ *stepState) error {
		if try == 1 {
			db.Core().Advance(2 * stepLease)
			runtime.Goexit()
		}
		return nil
	}
}

func TestWorkerResumesAfterACrash(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		dies, refusedOnce := workerDies(db), stepFails(1, onceward.Permanent(errStepDeclined))
		for _, tt := range []struct {
			name, calls string
			faults      map[string]stepFault
			cause       error
		}{
			{"in the first step", "a a b c", map[string]stepFault{"a": dies}, nil},
			{"in the last step", "a b c c", map[string]stepFault{"c": dies}, nil},
			{"in the first undo, though the step would now succeed", "a b c -b -b -a", map[string]stepFault{"c": refusedOnce, "-b": dies}, errStepDeclined},
			{"in the last undo", "a b c -b -a -a", map[string]stepFault{"c": refusedOnce, "-a": dies}, errStepDeclined},
			{"in a step that is then refused, and may have taken effect", "a b b -b -a", map[string]stepFault{
				"b": func(ctx context.Context, try int, s *stepState) error {
					_ = dies(ctx, try, s)
					return onceward.Permanent(errStepDeclined)
				},
			}, errStepDeclined},
		} {
			t.Run(tt.name, func(t *testing.T) {
				script := &stepScript{faults: tt.faults}
				_, err := stepRun(t, db, script.steps("a", "b", "c")).Do(stepContext(t), tt.name, stepState{})
				require.ErrorIs(t, err, tt.cause)
				assert.Equal(t, strings.Fields(tt.calls), script.called())
				for name, keys := range script.keys {
					assert.Equal(t, keys[0], keys[len(keys)-1], name)
				}
			})
		}
	})
}

func TestWorkerThatWasPausedPastItsLeaseChangesNothing(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		paused, taken := newStepGate(), newStepGate()
		slow := &stepScript{faults: map[string]stepFault{"a": paused.hold}}
		var seen testdb.Recorder
		s := stepRun(t, db.Reopen(t, store.Config{Observer: &seen}), slow.steps("a", "b"))
		id := stepStart(t, s, "k")
		testdb.Receive(t, paused.reached)

		successor := &stepScript{faults: map[string]stepFault{"a": taken.hold}}
		db.Core().Advance(2 * stepLease)
		stepRun(t, db, successor.steps("a", "b"))
		testdb.Receive(t, taken.reached)
		close(paused.open)
		seen.Await(t, 1, onceward.OpStep, onceward.OutcomeDone)
		assert.Empty(t, stepHistory(t, db, id))

		close(taken.open)
		stepDone(t, s, "k")
		assert.Equal(t, []string{"a"}, slow.called())
		assert.Equal(t, []string{"a", "b"}, successor.called())
		assert.Equal(t, []string{"done a", "done b"}, stepHistory(t, db, id))
	})
}

// workerPause is an observer that holds the first try of a step before it begins.
type workerPause struct {
	stepGate
	testdb.Recorder
	once sync.Once
}

func (p *workerPause) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if op.Kind == onceward.OpStep {
		p.once.Do(func() { _ = p.hold(ctx, 1, nil) })
	}
	return p.Recorder.Observe(ctx, op)
}

func TestWorkerChecksTheInstanceBeforeAStepInTheDatabase(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name      string
		meanwhile func(t *testing.T, db *testdb.DB, id string, steps stepList)
		cause     error
		rows      int
	}{
		{"another worker has run it", func(t *testing.T, db *testdb.DB, _ string, steps stepList) {
			db.Core().Advance(2 * stepLease)
			stepDone(t, stepRun(t, db, steps), "k")
		}, nil, 1},
		{"it has been cancelled", func(t *testing.T, db *testdb.DB, id string, _ stepList) {
			require.NoError(t, saga.NewInstances(db.Store).Cancel(t.Context(), id))
		}, saga.ErrCancelled, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				db.Exec(t, stepLedger)
				steps, pause := stepList{{Name: "a", Do: stepPost(1, "t", nil)}}, &workerPause{stepGate: newStepGate()}
				s := stepRun(t, db.Reopen(t, store.Config{Observer: pause}), steps)
				id := stepStart(t, s, "k")
				testdb.Receive(t, pause.reached)
				tt.meanwhile(t, db, id, steps)
				close(pause.open)
				pause.Await(t, 1, onceward.OpStep, onceward.OutcomeDeferred)
				stepFailed(t, s, "k", tt.cause)
				assert.Equal(t, tt.rows, db.Int(t, `SELECT count(*) FROM {ledger}`))
			})
		})
	}
}

func TestWorkerEndsTheContextOfAStepWhoseLeaseIsLost(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		gate := newStepGate()
		steps := (&stepScript{faults: map[string]stepFault{"a": gate.hold}}).steps("a")
		steps[0].Timeout, steps[0].MaxAttempts = time.Hour, 1
		s, w := stepDefine(t, db, saga.WorkerConfig{LeaseTime: time.Second}, steps)
		testdb.Start(t, w.Run)
		stepStart(t, s, "k")
		testdb.Receive(t, gate.reached)
		db.Exec(t, `UPDATE {sagas} SET owner = 'another' WHERE owner <> ''`)
		stepDone(t, s, "k")
	})
}

func TestWorkerSurvivesALostCommitReply(t *testing.T) {
	t.Parallel()
	for _, at := range []string{"start", "call", "transaction", "last"} {
		t.Run(at, func(t *testing.T) {
			t.Parallel()
			testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
				db.Exec(t, stepLedger)
				proxy, armed := faultproxy.New(t, db.URL), make(chan (<-chan struct{}), 1)
				arm := sync.OnceFunc(func() {
					if at == "start" || at == "transaction" {
						armed <- proxy.LoseCommitReply()
					} else { // a checkpoint answers as a query does, so find it by its event
						armed <- proxy.LoseReply([]byte(saga.EventDone))
					}
				})
				lose := func(context.Context, int, *stepState) error {
					arm()
					return nil
				}
				script := &stepScript{faults: map[string]stepFault{at: lose}}
				steps := script.steps("call", "transaction", "last")
				steps[1].MaxAttempts = 1
				steps[1].Do = stepPost(1, "t", func(context.Context, *stepState) error {
					if at == "transaction" {
						arm()
					}
					return nil
				})
				via := db.Via(t, proxy.URL(), stepQuiet)
				s, w := stepDefine(t, via, saga.WorkerConfig{}, steps)
				if at == "start" {
					arm()
					_, err := s.Start(t.Context(), "k", stepState{Input: "k"})
					require.ErrorIs(t, err, store.ErrCommitUnknown)
				}
				id := stepStart(t, s, "k")
				testdb.Start(t, w.Run)

				testdb.Receive(t, testdb.Receive(t, armed))
				assert.Equal(t, []string{"call", "t", "last"}, stepDone(t, s, "k"))
				assert.Equal(t, []string{"call", "last"}, script.called())
				assert.Equal(t, []string{"done call", "done transaction", "done last"}, stepHistory(t, db, id))
				assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {ledger}`))
				assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {outbox}`))
			})
		})
	}
}

func TestWorkerFinishesEverySagaWhenTheDatabaseDropsDuringRecovery(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		const sagas = 20
		proxy := faultproxy.New(t, db.URL)
		script := &stepScript{faults: map[string]stepFault{"a": func(_ context.Context, try int, _ *stepState) error {
			if try == 3 {
				proxy.Refuse()
			}
			return nil
		}}}
		starter, _ := stepDefine(t, db, saga.WorkerConfig{}, script.steps("a", "b"))
		workerStartMany(t, starter, sagas)
		db.Exec(t, `UPDATE {sagas} SET owner = 'dead'`)

		noticed := make(chan struct{})
		notice := sync.OnceFunc(func() { close(noticed) })
		via := db.Via(t, proxy.URL(), store.Config{Logger: slog.New(stepOnLog{slog.DiscardHandler, func(r slog.Record) {
			if strings.Contains(r.Message, "waits for the database") {
				notice()
			}
		}})})
		_, w := stepDefine(t, via, saga.WorkerConfig{Concurrency: 4}, script.steps("a", "b"))
		testdb.Start(t, w.Run)
		testdb.Receive(t, noticed)
		proxy.Restore()

		// A claim whose reply was cut off leaves a lease that nobody holds.
		require.Eventually(t, func() bool {
			via.Core().Advance(stepLease / 50)
			return db.Int(t, `SELECT count(*) FROM {sagas} WHERE status = 'done'`) == sagas
		}, testdb.Patience, 50*time.Millisecond)
		for i := range sagas {
			assert.Equal(t, []string{"a", "b"}, stepDone(t, starter, strconv.Itoa(i)))
		}
	})
}

func TestAShutdownFinishesItsClaimAndGivesItBack(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		script := &stepScript{}
		s, w := stepDefine(t, db, saga.WorkerConfig{ShutdownTimeout: time.Hour}, script.steps("a"))
		stepStart(t, s, "k")
		holder := db.Begin(t)
		require.NoError(t, holder.Exec(t.Context(), `LOCK TABLE {sagas} IN SHARE MODE`))
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		done := make(chan error, 1)
		go func() { done <- w.Run(ctx) }()
		db.AwaitInt(t, 1, `SELECT count(*) FROM pg_stat_activity
			WHERE wait_event = 'relation' AND strpos(query, '{sagas} SET doubt') > 0 AND pid <> pg_backend_pid()`)
		cancel()
		require.NoError(t, holder.Rollback(t.Context()))
		require.NoError(t, testdb.Receive(t, done))
		assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {sagas} WHERE owner = '' AND version = 2 AND NOT doubt`))
	})
}
