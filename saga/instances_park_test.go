package saga_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestInstancesParkDuringATry(t *testing.T) {
	t.Parallel()
	resume, cancel, again := (*saga.Instances).Resume, (*saga.Instances).Cancel, onceward.RetryAfter(0, errStepFlaky)
	for _, tt := range []struct {
		name   string
		action string // which is retried, and parked during its second try
		result error  // of that try
		then   func(*saga.Instances, context.Context, string) error
		cause  error
		calls  []string
	}{
		{"a late failure changes nothing", "b", again, resume, errStepDeclined, []string{"a", "b", "b", "b", "c", "-b", "-a"}},
		{"a late success is repeated by a resume", "b", nil, resume, errStepDeclined, []string{"a", "b", "b", "b", "c", "-b", "-a"}},
		{"a late success is undone by a cancel", "b", nil, cancel, saga.ErrCancelled, []string{"a", "b", "b", "-b", "-a"}},
		{"an undo goes on undoing", "-b", again, resume, errStepDeclined, []string{"a", "b", "c", "-b", "-b", "-b", "-a"}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				gate := newStepGate()
				script := &stepScript{faults: map[string]stepFault{"c": stepRefuses, tt.action: func(ctx context.Context, try int, s *stepState) error {
					switch try {
					case 1:
						return again
					case 2:
						_ = gate.hold(ctx, 1, s)
						return tt.result
					}
					return nil
				}}}
				s, w := stepDefine(t, db, saga.WorkerConfig{}, script.steps("a", "b", "c"))
				stop, all, ctx := testdb.Start(t, w.Run), saga.NewInstances(db.Store), t.Context()
				id := stepStart(t, s, "k")
				testdb.Receive(t, gate.reached)
				db.Exec(t, `UPDATE {sagas} SET doubt = false`) // so that only Park can set it
				require.NoError(t, all.Park(ctx, id))
				close(gate.open)
				stop() // which waits for the try's checkpoint

				_, err := s.Wait(stepContext(t), "k")
				require.ErrorIs(t, err, saga.ErrStuck)
				require.ErrorContains(t, err, "connection reset")
				require.ErrorIs(t, all.Park(ctx, id), saga.ErrWrongStatus)
				assert.Contains(t, stepHistory(t, db, id), "parked b")

				require.NoError(t, tt.then(all, ctx, id))
				stepFailed(t, stepRun(t, db, script.steps("a", "b", "c")), "k", tt.cause)
				assert.Equal(t, tt.calls, script.called())
			})
		})
	}
}

func TestInstancesParkOnlyWhatIsRetried(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var fixed atomic.Bool
		gate, all, ctx := newStepGate(), saga.NewInstances(db.Store), t.Context()
		steps := (&stepScript{faults: map[string]stepFault{"a": gate.hold}}).steps("a")
		s := stepRun(t, db.Reopen(t, stepQuiet), append(steps, saga.Step[stepState]{
			Name: "b", Do: saga.InTx(func(context.Context, testdb.Tx, *stepState) ([]onceward.Message, error) {
				if fixed.Load() {
					return nil, nil
				}
				return nil, onceward.RetryAfter(time.Millisecond, errStepFlaky)
			}),
		}))
		id := stepStart(t, s, "k")
		testdb.Receive(t, gate.reached)
		require.ErrorIs(t, all.Park(ctx, id), saga.ErrWrongStatus)
		require.ErrorIs(t, all.Park(ctx, "unknown"), onceward.ErrNotFound)

		close(gate.open)
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE error <> ''`)
		require.NoError(t, all.Park(ctx, id), "in a tight loop of transactions")
		stepFailed(t, s, "k", saga.ErrStuck)
		fixed.Store(true)
		require.NoError(t, all.Resume(ctx, id))
		stepDone(t, s, "k")
		require.ErrorIs(t, all.Park(ctx, id), saga.ErrWrongStatus)
	})
}
