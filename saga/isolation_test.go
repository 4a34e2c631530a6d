package saga_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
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

// logLines receives the first records that a store logs.
type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	select {
	case l <- string(p):
	default:
	}
	return len(p), nil
}

func (l logLines) await(t *testing.T, text string) (line string) {
	t.Helper()
	for !strings.Contains(line, text) {
		line = testdb.Receive(t, l)
	}
	return line
}

func logging(t *testing.T, db *testdb.DB) (*testdb.DB, logLines) {
	lines := make(logLines, 64)
	return db.Reopen(t, store.Config{Logger: slog.New(slog.NewTextHandler(lines, nil))}), lines
}

func TestAKindHoldsBackOnlyItself(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		worker, limit, instances, running int
	}{
		"when it hangs, it has all but an eighth of the slots": {instances: 300, running: 224},
		"a small worker keeps one slot":                        {worker: 4, instances: 10, running: 3},
		"it stays within its own cap":                          {limit: 5, instances: 20, running: 5},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				quick, w := stepDefine(t, db, saga.WorkerConfig{Concurrency: c.worker}, new(stepScript).steps("a"))
				var calls atomic.Int32
				opened := make(chan struct{})
				slow, err := saga.New(w, "slow", stepList{{Name: "a", Timeout: time.Hour, Do: saga.Call(func(ctx context.Context, _ string, _ *stepState) error {
					calls.Add(1)
					select {
					case <-opened:
					case <-ctx.Done():
					}
					return ctx.Err()
				})}}, saga.Config{Concurrency: c.limit})
				require.NoError(t, err)
				require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
					for i := 0; i < c.instances-1 && err == nil; i++ {
						_, err = slow.StartTx(ctx, tx, fmt.Sprint(i), stepState{})
					}
					return err
				}))
				testdb.Start(t, w.Run)
				require.Eventually(t, func() bool { return int(calls.Load()) >= c.running }, testdb.Patience, time.Millisecond)

				stepStart(t, slow, "started here")
				stepStart(t, quick, "k")
				stepDone(t, quick, "k")
				assert.Equal(t, c.running, db.Int(t, `SELECT count(*) FROM {sagas} WHERE kind = 'slow' AND owner <> ''`))
				close(opened)
				db.AwaitInt(t, c.instances+1, `SELECT count(*) FROM {sagas} WHERE status = 'done'`)
			})
		})
	}
}

func TestAnActionThatIgnoresItsContextIsNamedAndAbandoned(t *testing.T) {
	t.Parallel()
	for name, action := range map[string]func(hang func()) saga.Action[stepState]{
		"a call": func(hang func()) saga.Action[stepState] {
			return saga.Call(func(context.Context, string, *stepState) error { hang(); return nil })
		},
		"in the database": func(hang func()) saga.Action[stepState] {
			return saga.InTx(func(context.Context, testdb.Tx, *stepState) ([]onceward.Message, error) { hang(); return nil, nil })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				db, lines := logging(t, db)
				gate := newStepGate()
				defer close(gate.open)
				s, w := stepDefine(t, db, saga.WorkerConfig{ShutdownTimeout: time.Millisecond}, stepList{{
					Name: "deaf", Timeout: time.Hour, Do: action(func() { _ = gate.hold(context.Background(), 1, nil) }),
				}})
				id := stepStart(t, s, "k")
				stop := testdb.Start(t, w.Run)
				testdb.Receive(t, gate.reached)
				stop()
				assert.Contains(t, lines.await(t, "has not returned"), "kind=order saga_id="+id+" step=deaf")
				lines.await(t, "abandoned")
			})
		})
	}
}

func TestAnActionThatKeepsBeingPutOffIsLogged(t *testing.T) {
	t.Parallel()
	db, lines := logging(t, testdb.New(t, testdb.SQLite))
	script := &stepScript{faults: map[string]stepFault{"a": stepFails(3, onceward.RetryAfter(0, errStepFlaky))}}
	id := stepStart(t, stepRun(t, db, script.steps("a")), "k")
	assert.Contains(t, lines.await(t, "keeps being put off"), id)
}
