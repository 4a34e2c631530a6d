package formats

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

type order struct {
	Name  string
	Trail []string
}

// checkout defines a saga whose actions succeed, and join the trail, if act lets them.
func checkout(s site, act func(action, key, order string) error) (*saga.Saga[order, testdb.Tx], *saga.Worker[testdb.Tx]) {
	action := func(name string) saga.Action[order] {
		return saga.Call(func(_ context.Context, key string, o *order) error {
			o.Trail = append(o.Trail, name)
			return act(name, key, o.Name)
		})
	}
	w := must(saga.NewWorker(s.db.Store, saga.WorkerConfig{}))
	return must(saga.New(w, "checkout", []saga.Step[order]{
		{Name: "reserve", Do: action("reserve"), Undo: action("release")},
		{Name: "charge", Do: action("charge"), Undo: action("refund"), Timeout: time.Hour},
	}, saga.Config{MaxAttempts: 1, Retention: forever})), w
}

var sagas = work{
	name: "sagas go on from their checkpoints, under the same keys",
	leave: func(t *testing.T, s site) {
		ctx, charging := t.Context(), make(chan string, 10)
		orders, w := checkout(s, func(action, key, name string) error {
			switch name + " " + action {
			case "running charge":
				charging <- key
				<-ctx.Done()
				return onceward.Unavailable(ctx.Err())
			case "stuck charge":
				return onceward.Permanent(errDeclined)
			case "stuck release":
				return errFull
			}
			return nil
		})
		testdb.Start(t, w.Run)
		must(orders.Do(ctx, "done", order{Name: "done"}))
		_, err := orders.Do(ctx, "stuck", order{Name: "stuck"})
		require.ErrorIs(t, err, saga.ErrStuck)
		must(orders.Start(ctx, "running", order{Name: "running"}))
		s.note(t, "step key", testdb.Receive(t, charging))
	},
	finish: func(t *testing.T, s site) {
		ctx, stepKey := t.Context(), s.noted(t, "step key")
		orders, w := checkout(s, func(action, key, name string) error {
			assert.Contains(t, []string{"running charge", "stuck release"}, name+" "+action)
			assert.True(t, action != "charge" || key == stepKey, "the step's key was %s, and is now %s", stepKey, key)
			return nil
		})
		testdb.Start(t, w.Run)
		for _, name := range []string{"done", "running"} {
			assert.Equal(t, []string{"reserve", "charge"}, must(orders.Do(ctx, name, order{Name: name})).Trail)
		}

		stuck, _, err := orders.Get(ctx, "stuck")
		require.NoError(t, err)
		all := saga.NewInstances(s.db.Store)
		require.NoError(t, all.Resume(ctx, stuck.ID))
		final, err := orders.Wait(ctx, "stuck")
		require.ErrorIs(t, err, errDeclined)
		assert.Equal(t, []string{"reserve", "release"}, final.Trail)

		events, _, err := all.History(ctx, stuck.ID, onceward.Page{})
		require.NoError(t, err)
		var kinds []saga.EventKind
		for _, e := range events {
			kinds = append(kinds, e.Kind)
		}
		assert.Equal(t, []saga.EventKind{saga.EventDone, saga.EventFailed, saga.EventUndoFailed, saga.EventResumed, saga.EventUndone}, kinds)
	},
}

func billing(db *testdb.DB) (*saga.Process[[]string], *saga.Worker[testdb.Tx]) {
	w := must(saga.NewWorker(db.Store, saga.WorkerConfig{}))
	return must(saga.NewProcess(w, "billing", []saga.Route[[]string]{
		saga.StartOn("order.placed", func([]byte) string { return "bill" }, func(_ context.Context, turn *saga.Turn[[]string], _ []byte) error {
			if turn.State == nil {
				turn.RequestTimeout("overdue", time.Hour, "reminded")
			}
			turn.State = append(turn.State, turn.Message.ID)
			return nil
		}),
		saga.OnTimeout("overdue", func(_ context.Context, turn *saga.Turn[[]string], payload string) error {
			turn.State = append(turn.State, payload)
			turn.Complete()
			return nil
		}),
	}, saga.ProcessConfig[[]string]{Retention: forever})), w
}

var processes = work{
	name: "a waiting process keeps its state, its marks and its time-out",
	leave: func(t *testing.T, s site) {
		bills, _ := billing(s.db)
		require.NoError(t, bills.Handle(t.Context(), message("first", "")))
	},
	finish: func(t *testing.T, s site) {
		db := s.db.Reopen(t, store.Config{})
		db.Core().Advance(time.Hour)
		bills, w := billing(db)
		for _, id := range []string{"first", "second"} {
			require.NoError(t, bills.Handle(t.Context(), message(id, "")))
		}
		testdb.Start(t, w.Run)
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE kind = 'billing' AND status = 'done'`)
		_, state, err := bills.Get(t.Context(), "bill")
		require.NoError(t, err)
		assert.Equal(t, []string{"first", "second", "reminded"}, state)
	},
}

func stock(s site) *saga.Barrier[string, testdb.Tx] {
	return must(saga.NewBarrier[string](s.db.Store, "stock", saga.BarrierConfig{Retention: forever}))
}

func answer(text string) func(context.Context, testdb.Tx) (string, error) {
	return func(context.Context, testdb.Tx) (string, error) { return text, nil }
}

var barriers = work{
	name: "a barrier remembers actions and undos",
	leave: func(t *testing.T, s site) {
		must(stock(s).Do(t.Context(), "done", answer("first")))
		require.NoError(t, stock(s).Undo(t.Context(), "late/undo", func(context.Context, testdb.Tx, string) error { return nil }))
	},
	finish: func(t *testing.T, s site) {
		assert.Equal(t, "first", must(stock(s).Do(t.Context(), "done", answer("second"))))
		_, err := stock(s).Do(t.Context(), "late", answer("second"))
		require.ErrorIs(t, err, saga.ErrUndone)
	},
}
