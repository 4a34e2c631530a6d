package saga_test

import (
	"context"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestALargeIntegerInAnUntypedFieldKeepsItsDigits(t *testing.T) {
	t.Parallel()
	type fields = map[string]any
	given := fields{"large": int64(1<<53 + 1), "small": 7}
	want := fields{"large": json.Number("9007199254740993"), "small": 7.0}

	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx := stepContext(t)
		w, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
		require.NoError(t, err)
		steps, err := saga.New(w, "steps", []saga.Step[fields]{{Name: "a", Do: saga.Call(func(context.Context, string, *fields) error { return nil })}}, saga.Config{})
		require.NoError(t, err)
		fired := make(chan fields, 1)
		process, err := saga.NewProcess(w, "process", []saga.Route[fields]{
			saga.StartOn("open", func(fields) string { return "k" }, func(_ context.Context, turn *saga.Turn[fields], m fields) error {
				turn.State = m
				turn.RequestTimeout("bell", 0, m)
				return nil
			}),
			saga.OnTimeout("bell", func(_ context.Context, _ *saga.Turn[fields], payload fields) error { fired <- payload; return nil }),
		}, saga.ProcessConfig[fields]{})
		require.NoError(t, err)
		barrier, err := saga.NewBarrier[fields](db.Store, "b", saga.BarrierConfig{})
		require.NoError(t, err)
		testdb.Start(t, w.Run)

		state, err := steps.Do(ctx, "k", given)
		require.NoError(t, err)
		assert.Equal(t, want, state, "a saga's state")

		payload, err := json.Marshal(given)
		require.NoError(t, err)
		require.NoError(t, process.Handle(ctx, onceward.Message{ID: "m", Topic: "open", Payload: payload}))
		assert.Equal(t, want, testdb.Receive(t, fired), "a time-out's payload")
		_, state, err = process.Get(ctx, "k")
		require.NoError(t, err)
		assert.Equal(t, want, state, "a process's state")

		answer, err := barrier.Do(ctx, "k", func(context.Context, testdb.Tx) (fields, error) { return given, nil })
		require.NoError(t, err)
		assert.Equal(t, want, answer, "a barrier's answer")
	})
}
