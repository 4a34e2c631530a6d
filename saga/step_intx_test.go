package saga_test

import (
	"context"
	"log/slog"
	"strconv"
	"sync"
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

const stepLedger = `CREATE TABLE {ledger} (input text, amount integer)`

// stepPost writes to the ledger, sends a message on topic, and ends with then.
func stepPost(amount int, topic string, then func(context.Context, *stepState) error) saga.Action[stepState] {
	return saga.InTx(func(ctx context.Context, tx testdb.Tx, s *stepState) ([]onceward.Message, error) {
		s.Trail = append(s.Trail, topic)
		err := tx.Exec(ctx, `INSERT INTO {ledger} VALUES ($1, $2)`, s.Input, amount)
		if err == nil && then != nil {
			err = then(ctx, s)
		}
		return []onceward.Message{{Topic: topic, Key: s.Input}}, err
	})
}

func TestStepsInTheDatabaseTakeEffectOnceUnderEverySetting(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		db.Exec(t, stepLedger)
		const sagas = 12
		steps := (&stepScript{faults: map[string]stepFault{"pay": func(_ context.Context, _ int, s *stepState) error {
			if n, _ := strconv.Atoi(s.Input); n%3 == 0 {
				return onceward.Permanent(errStepDeclined)
			}
			return nil
		}}}).steps("hold", "pay", "ship")
		steps[0].Do, steps[0].Undo, steps[2].Do = stepPost(1, "held", nil), stepPost(-1, "freed", nil), stepPost(100, "shipped", nil)
		s, ctx := stepRun(t, db, steps), stepContext(t)

		var callers sync.WaitGroup
		states, errs := make([]stepState, sagas), make([]error, sagas)
		for n := range sagas {
			callers.Go(func() {
				key := strconv.Itoa(n)
				states[n], errs[n] = s.Do(onceward.WithOrigin(ctx, onceward.Origin{CorrelationID: key}), key, stepState{Input: key})
			})
		}
		callers.Wait()
		for n, state := range states {
			if n%3 == 0 {
				require.ErrorIs(t, errs[n], errStepDeclined)
				assert.Equal(t, []string{"held", "freed"}, state.Trail)
			} else {
				require.NoError(t, errs[n])
				assert.Equal(t, []string{"held", "pay", "shipped"}, state.Trail)
			}
		}
		assert.Equal(t, sagas*2/3*101, db.Int(t, `SELECT sum(amount) FROM {ledger}`))
		assert.Equal(t, sagas*2, db.Int(t, `SELECT count(*) FROM {outbox} WHERE correlation_id = key`))
		undone, _, err := saga.NewInstances(db.Store).List(ctx, saga.Filter{Status: saga.StatusUndone}, onceward.Page{})
		require.NoError(t, err)
		require.Len(t, undone, sagas/3)
		assert.Equal(t, []string{"done hold", "failed pay", "undone hold"}, stepHistory(t, db, undone[0].ID))
	})
}

func TestStepInTheDatabaseThatFailsLeavesNothing(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db.Exec(t, stepLedger)
		for _, tt := range []struct {
			name, topic, want string
			then              func(context.Context, *stepState) error
		}{
			{"an error", "t", "connection reset", func(context.Context, *stepState) error { return errStepFlaky }},
			{"a panic", "t", "oops", func(context.Context, *stepState) error { panic("oops") }},
			{"a lost commit elsewhere", "t", "COMMIT", func(context.Context, *stepState) error { return store.ErrCommitUnknown }},
			{"a message with no topic", "", "opic", nil},
		} {
			t.Run(tt.name, func(t *testing.T) {
				script := new(stepScript)
				steps := script.steps("a", "b")
				steps[1].Do = stepPost(1, tt.topic, tt.then)
				_, err := stepRun(t, db, steps).Do(stepContext(t), tt.name, stepState{})
				require.ErrorContains(t, err, tt.want)
				assert.Equal(t, []string{"a", "-a"}, script.called())
				assert.Zero(t, db.Int(t, `SELECT (SELECT count(*) FROM {ledger}) + (SELECT count(*) FROM {outbox})`))
			})
		}
	})
}

// stepOnLog is a log handler that calls a function for each record.
type stepOnLog struct {
	slog.Handler
	call func(slog.Record)
}

func (stepOnLog) Enabled(context.Context, slog.Level) bool { return true }

func (h stepOnLog) Handle(_ context.Context, r slog.Record) error {
	h.call(r)
	return nil
}

func TestStepInTheDatabaseThatFailsAfterItsLeaseRunsOutOfAttempts(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var tries atomic.Int32
		// A failure is logged between its rollback and its checkpoint. Hold it
		// there until any claim that can get in has done so.
		db = db.Reopen(t, store.Config{Logger: slog.New(stepOnLog{slog.DiscardHandler, func(r slog.Record) {
			if r.Level == slog.LevelInfo {
				db.AwaitInt(t, 0, `SELECT count(*) FROM {sagas} WHERE due_at <= {now}`)
			}
		}})})
		steps := new(stepScript).steps("a")
		steps[0].Timeout, steps[0].MaxAttempts = 10*stepLease, 1
		steps[0].Do = saga.InTx(func(context.Context, testdb.Tx, *stepState) ([]onceward.Message, error) {
			if tries.Add(1) > 5 {
				return nil, nil
			}
			db.Core().Advance(2 * stepLease)
			return nil, errStepFlaky
		})
		s := stepRun(t, db, steps)
		stepStart(t, s, "k")
		stepFailed(t, s, "k", errStepFlaky)
	})
}

func TestStepInTheDatabaseEndsAtItsTimeout(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		began := time.Now()
		steps := stepList{{Name: "a", Timeout: time.Hour,
			Do: saga.InTx(func(ctx context.Context, _ testdb.Tx, _ *stepState) ([]onceward.Message, error) {
				deadline, _ := ctx.Deadline()
				assert.WithinRange(t, deadline, began.Add(time.Hour), time.Now().Add(time.Hour))
				return nil, nil
			})}}
		_, err := stepRun(t, db, steps).Do(stepContext(t), "k", stepState{})
		require.NoError(t, err)
	})
}
