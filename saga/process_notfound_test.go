package saga_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestTheNotFoundHookIsToldWhy(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		told := make(chan saga.NotFound[tab], 8)
		r := newTabRig(t, db, tabConfig{OnNotFound: func(_ context.Context, _ *tabTurn, why saga.NotFound[tab]) error {
			told <- why
			return nil
		}})
		r.post("add", "k", "early")
		require.Zero(t, testdb.Receive(t, told))

		r.on("paid", func(turn *tabTurn) {
			turn.RequestTimeout("bell", 1000*24*time.Hour, "ring")
			turn.Complete()
		})
		r.post("open", "k", "paid")
		r.post("add", "k", "late")
		require.Equal(t, saga.NotFound[tab]{Completed: true, Final: tab{Notes: []string{"paid"}}}, testdb.Receive(t, told))
		instance, _ := r.get("k")
		require.Equal(t, []string{"handled open", "late add"}, r.history(instance.ID))

		r.post("open", "dropped", "tea")
		instance, _ = r.get("dropped")
		require.NoError(t, saga.NewInstances(db.Store).Cancel(t.Context(), instance.ID))
		r.post("add", "dropped", "cake")
		require.Equal(t, saga.NotFound[tab]{Completed: true, Final: tab{Notes: []string{"tea"}}}, testdb.Receive(t, told))

		r.post("open", "patient", "soup")
		db.Core().Advance(31 * 24 * time.Hour)
		testdb.Start(t, r.worker.Run)
		db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas}`)
		require.Equal(t, "soup", r.notes("patient"), "a waiting instance is never pruned")
		r.post("add", "k", "after pruning")
		require.Zero(t, testdb.Receive(t, told))
		db.Core().Advance(1000 * 24 * time.Hour)
		require.Equal(t, saga.NotFound[tab]{Completed: true, Timeout: true}, testdb.Receive(t, told))
	})
}

func TestEachChoiceOfTheNotFoundHookTakesEffectOnce(t *testing.T) {
	t.Parallel()
	choices := []struct {
		name                string
		hook                func(*tabRig, *tabTurn)
		sent, cause         string
		instances, timeouts int
	}{
		{name: "with no hook it is ignored"},
		{name: "ignore", hook: func(*tabRig, *tabTurn) {}},
		{name: "refund", hook: func(r *tabRig, turn *tabTurn) { r.send(turn, "refund") }, sent: "refund"},
		{name: "start", sent: "welcome", instances: 1, timeouts: 1, hook: func(r *tabRig, turn *tabTurn) {
			turn.Start()
			turn.State.Notes = append(turn.State.Notes, "anew")
			turn.RequestTimeout("bell", time.Hour, "ring")
			r.send(turn, "welcome")
		}},
		{name: "a time-out needs a start", cause: "without calling Start", hook: func(r *tabRig, turn *tabTurn) {
			r.send(turn, "discarded")
			turn.RequestTimeout("bell", time.Hour, "ring")
		}},
		{name: "a panic is a failure", cause: "panic: spilt", hook: func(*tabRig, *tabTurn) { panic("spilt") }},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range choices {
			for before, when := range []string{"before any start", "after completion"} {
				t.Run(c.name+" "+when, func(t *testing.T) {
					var r *tabRig
					cfg := tabConfig{MaxAttempts: 2}
					if c.hook != nil {
						cfg.OnNotFound = func(_ context.Context, turn *tabTurn, _ saga.NotFound[tab]) error {
							c.hook(r, turn)
							return nil
						}
					}
					r = newTabRig(t, db, cfg)
					if before > 0 {
						r.on("paid", (*tabTurn).Complete)
						r.post("open", "k", "paid")
					}
					r.post("add", "k", "stray")
					r.post("add", "k", "stray")
					require.Equal(t, c.sent, r.sent())
					require.Equal(t, before+c.instances, r.count("sagas"))
					require.Equal(t, c.timeouts, r.count("saga_timeouts"))
					if c.cause == "" {
						require.Empty(t, r.parked())
					} else {
						r.soleParked(c.cause)
					}
					if c.instances > 0 {
						r.post("add", "k", "next")
						require.Equal(t, "anew next", r.notes("k"))
					}
				})
			}
		}
	})
}

func TestTheNotFoundHookCanRetryAMessageThatOvertookItsStart(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, ask := range []error{errTab, onceward.RetryAfter(time.Millisecond, errTab)} {
			r := newTabRig(t, db, tabConfig{OnNotFound: func(context.Context, *tabTurn, saga.NotFound[tab]) error { return ask }})
			require.ErrorIs(t, r.Handle(t.Context(), tabMessage("add", "k", "second")), errTab)
			r.post("open", "k", "first")
			r.post("add", "k", "second")
			require.Equal(t, "first second", r.notes("k"))
		}
	})
}

func TestACancelledProcessIsKeptForItsOwnRetention(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const day = 24 * time.Hour
		r := newTabRig(t, db, tabConfig{Retention: 400 * day})
		r.post("open", "k", "tea")
		instance, _ := r.get("k")
		require.NoError(t, saga.NewInstances(db.Store).Cancel(t.Context(), instance.ID))
		for _, want := range []int64{0, 1} {
			db.Core().Advance(399 * day)
			pruned, err := saga.Prune(t.Context(), db.Store)
			require.NoError(t, err)
			require.Equal(t, want, pruned.Instances)
		}
	})
}
