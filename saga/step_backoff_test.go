package saga_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestTriesAreSpacedByTheRightBackoff(t *testing.T) {
	t.Parallel()
	type (
		action = saga.Action[int]
		steps  = []saga.Step[int]
	)
	const day = 24 * time.Hour
	var (
		sagaBackoff, sagaWaits = onceward.Backoff{Initial: time.Hour, Max: 3 * time.Hour}, []time.Duration{time.Hour, 2 * time.Hour, 3 * time.Hour}
		stepBackoff, stepWaits = onceward.Backoff{Initial: day, Max: 3 * day}, []time.Duration{day, 2 * day, 3 * day}
		errRefused             = errors.New("refused")
	)
	call := func(do func() error) action {
		return saga.Call(func(context.Context, string, *int) error { return do() })
	}
	inTx := func(do func() error) action {
		return saga.InTx(func(context.Context, testdb.Tx, *int) ([]onceward.Message, error) { return nil, do() })
	}
	succeed, refuse := call(func() error { return nil }), call(func() error { return onceward.Permanent(errRefused) })

	cases := []struct {
		name   string
		steps  func(flaky func() error) steps
		kind   onceward.OperationKind
		waits  []time.Duration
		result error
	}{
		{"an undo waits as the saga says", func(flaky func() error) steps {
			return steps{{Name: "a", Do: succeed, Undo: call(flaky)}, {Name: "b", Do: refuse}}
		}, onceward.OpUndo, sagaWaits, errRefused},
		{"so does an undo in the saga's database", func(flaky func() error) steps {
			return steps{{Name: "a", Do: succeed, Undo: inTx(flaky)}, {Name: "b", Do: refuse}}
		}, onceward.OpUndo, sagaWaits, errRefused},
		{"so does a step past the point of no return", func(flaky func() error) steps {
			return steps{{Name: "a", Do: succeed, PointOfNoReturn: true}, {Name: "b", Do: call(flaky)}}
		}, onceward.OpStep, sagaWaits, nil},
		{"a step that can be undone waits as the step says", func(flaky func() error) steps {
			return steps{{Name: "a", Do: call(flaky)}}
		}, onceward.OpStep, stepWaits, nil},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for n, tt := range cases {
			t.Run(tt.name, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
				defer cancel()
				var seen testdb.Recorder
				var tries atomic.Int64
				db := db.Reopen(t, store.Config{Observer: &seen, Logger: slog.New(slog.DiscardHandler)})
				list := tt.steps(func() error {
					if int(tries.Add(1)) <= len(tt.waits) {
						return errors.New("connection reset")
					}
					return nil
				})
				for i := range list {
					list[i].Backoff, list[i].MaxAttempts = stepBackoff, 10
				}
				w, err := saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: 30 * day})
				require.NoError(t, err)
				s, err := saga.New(w, fmt.Sprint("order-", n), list, saga.Config{Backoff: sagaBackoff})
				require.NoError(t, err)
				id, err := s.Start(ctx, tt.name, 0)
				require.NoError(t, err)
				testdb.Start(t, w.Run)

				for i, wait := range tt.waits {
					seen.Await(t, i+1, tt.kind, onceward.OutcomeFailed)
					least := wait*4/5 - testdb.Patience // up to a fifth is taken off at random
					require.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {sagas} WHERE id = $1 AND due_at BETWEEN {after $2} AND {after $3}`,
						id, least.Microseconds(), wait.Microseconds()), "the wait after failure %d is not about %v", i+1, wait)
					require.EqualValues(t, i+1, tries.Load(), "a try came early")
					db.Core().Advance(wait)
				}
				_, err = s.Wait(ctx, tt.name)
				require.ErrorIs(t, err, tt.result)
				require.EqualValues(t, len(tt.waits)+1, tries.Load())
			})
		}
	})
}
