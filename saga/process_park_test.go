package saga_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestATurnThatParksCommitsAndIsSeen(t *testing.T) {
	t.Parallel()
	park := func(turn *tabTurn) { turn.Park(errTab) }
	cases := []struct {
		name, topic, event, cause string
		opened                    bool
		handler                   func(*tabTurn)
		cfg                       tabConfig
	}{
		{name: "the first", topic: "open", event: "handled", cause: "jammed", handler: park},
		{name: "a later one", opened: true, topic: "add", event: "handled", cause: "jammed", handler: park},
		{name: "one that also completes", topic: "open", event: "handled", cause: "jammed", handler: func(turn *tabTurn) { park(turn); turn.Complete() }},
		{name: "one with no error", topic: "open", event: "handled", cause: "asked for an operator", handler: func(turn *tabTurn) { turn.Park(nil) }},
		{name: "one with a nil pointer for an error", topic: "open", event: "handled", cause: "nil pointer",
			handler: func(turn *tabTurn) { turn.Park((*saga.StepError)(nil)) }},
		{name: "the error hook's", topic: "open", event: "recovered", cause: "jammed", handler: func(*tabTurn) { panic("no") },
			cfg: tabConfig{OnError: func(_ context.Context, turn *tabTurn, _ error) error { park(turn); return nil }}},
		{name: "the not-found hook's, if it starts an instance", topic: "add", event: "handled", cause: "jammed",
			cfg: tabConfig{OnNotFound: func(_ context.Context, turn *tabTurn, _ saga.NotFound[tab]) error {
				turn.Start()
				park(turn)
				return nil
			}}},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var log strings.Builder
		var seen testdb.Recorder
		db = db.Reopen(t, store.Config{Observer: &seen, Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelError}))})
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				r := newTabRig(t, db, c.cfg)
				var history []string
				if c.opened {
					r.post("open", "k", "tea")
					history = []string{"handled open"}
				}
				r.on("odd", c.handler)
				r.post(c.topic, "k", "odd")

				instance, _ := r.get("k")
				assert.Equal(t, saga.StatusStuck, instance.Status)
				assert.Contains(t, instance.Error, c.cause)
				assert.Empty(t, instance.Steps)
				assert.Equal(t, append(history, c.event+" "+c.topic, "parked "+c.topic), r.history(instance.ID))
				assert.Contains(t, log.String(), instance.ID)
				parked := seen.Await(t, 0, onceward.OpStep, onceward.OutcomeParked)
				require.NotEmpty(t, parked)
				assert.Equal(t, instance.ID, parked[len(parked)-1].SagaID)
				assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {sagas} WHERE id = $1 AND plan <> '' AND flow <> '' AND due_at IS NULL AND expires_at IS NULL`, instance.ID),
					"the first release neither replaces nor resumes it, and nothing claims or prunes it")
			})
		}
	})
}

func TestAStuckProcess(t *testing.T) {
	t.Parallel()
	cases := []struct {
		name         string
		act          func(t *testing.T, r *tabRig, id string)
		status       saga.Status
		notes, cause string
	}{
		{"takes messages and time-outs, and stays stuck", func(t *testing.T, r *tabRig, id string) {
			r.post("add", "k", "cake")
			r.openWithBell("k", 0)
			testdb.Start(t, r.worker.Run)
			r.awaitTimeouts(0)
			assert.Equal(t, 1, r.db.Int(t, `SELECT count(*) FROM {saga_history} WHERE saga_id = $1 AND error <> ''`, id), "only the parking has the error")
		}, saga.StatusStuck, "odd cake k ring", errTab.Error()},
		{"can be completed by a turn", func(_ *testing.T, r *tabRig, _ string) {
			r.on("paid", (*tabTurn).Complete)
			r.post("add", "k", "paid")
		}, saga.StatusDone, "odd paid", ""},
		{"waits again once it is resumed", func(t *testing.T, r *tabRig, id string) {
			require.NoError(t, saga.NewInstances(r.db.Store).Resume(t.Context(), id))
			r.post("add", "k", "cake")
		}, saga.StatusWaiting, "odd cake", ""},
		{"can be cancelled, with its hook", func(t *testing.T, r *tabRig, _ string) {
			r.cancel("k")
			refundingTabRig(t, r.db, r.kind).runHooks()
		}, saga.StatusCancelled, "odd refund", ""},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{})
				r.on("odd", func(turn *tabTurn) { turn.Park(errTab) })
				r.post("open", "k", "odd")
				stuck, _ := r.get("k")
				c.act(t, r, stuck.ID)

				instance, _ := r.get("k")
				assert.Equal(t, c.status, instance.Status)
				assert.Equal(t, c.cause, instance.Error)
				assert.Equal(t, c.notes, r.notes("k"))
				marked := db.Int(t, `SELECT count(*) FROM {sagas} WHERE id = $1 AND plan <> ''`, stuck.ID) == 1
				assert.Equal(t, c.status == saga.StatusStuck, marked, "the first release parks its key's messages only while it is stuck")
			})
		}
		t.Run("is not replaced by a late time-out's hook, whose own Park makes a dead letter", func(t *testing.T) {
			r := newTabRig(t, db, tabConfig{OnNotFound: func(_ context.Context, turn *tabTurn, why saga.NotFound[tab]) error {
				if turn.Park(errTab); why.Timeout {
					turn.Start()
				}
				return nil
			}})
			r.post("add", "k", "early")
			r.soleParked("jammed")
			r.on("paid", func(turn *tabTurn) { turn.RequestTimeout("bell", 0, "ring"); turn.Complete() })
			r.post("open", "k", "paid")
			r.on("odd", func(turn *tabTurn) { turn.Park(errTab) })
			r.post("open", "k", "odd")
			testdb.Start(t, r.worker.Run)
			r.awaitTimeouts(0)
			assert.Equal(t, "odd", r.notes("k"))
			assert.Len(t, r.parked(), 2)
		})
	})
}
