package saga_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// refundingTabRig has a cancel hook that adds the note "refund", sends it, and runs its script.
func refundingTabRig(t *testing.T, db *testdb.DB, kind string) (r *tabRig) {
	t.Helper()
	r = defineTabRig(t, db, kind, tabConfig{MaxAttempts: 2, OnCancel: func(ctx context.Context, turn *tabTurn) error {
		turn.State.Notes = append(turn.State.Notes, "refund")
		r.send(turn, "refund")
		if script, ok := r.scripts.Load("refund"); ok {
			return script.(tabScript)(ctx, turn)
		}
		return nil
	}})
	return r
}

// cancel cancels a key's instance, and returns its id.
func (r *tabRig) cancel(key string) string {
	r.t.Helper()
	instance, _ := r.get(key)
	require.NoError(r.t, saga.NewInstances(r.db.Store).Cancel(r.t.Context(), instance.ID))
	return instance.ID
}

// runHooks starts the worker, and waits until every cancel is applied, dropped or parked.
func (r *tabRig) runHooks() {
	r.t.Helper()
	testdb.Start(r.t, r.worker.Run)
	r.db.AwaitInt(r.t, 0, `SELECT count(*) FROM {saga_timeouts} WHERE kind = $1`, r.kind+sagadb.HookSuffix)
}

// cancelAsTheFirstRelease ends the rig's instances with no hook.
func (r *tabRig) cancelAsTheFirstRelease() error {
	return r.db.Store.InTx(r.t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return tx.Exec(ctx, `UPDATE {sagas} SET status = 'cancelled' WHERE kind = $1`, r.kind)
	})
}

func TestTheCancelHook(t *testing.T) {
	t.Parallel()
	parks := func(cause string, hook func(*tabTurn)) func(*testing.T, *tabRig, *tabRig) {
		return func(t *testing.T, r, _ *tabRig) {
			r.on("refund", hook)
			r.post("open", "k", "tea")
			r.cancel("k")
			r.runHooks()
			r.soleParked(cause)
			assert.Equal(t, "tea", r.notes("k"))
			assert.Empty(t, r.sent())
		}
	}
	cases := []struct {
		name string
		test func(t *testing.T, r, hookless *tabRig)
	}{
		{"compensates once, for its own instance, which stays cancelled", func(t *testing.T, r, _ *tabRig) {
			r.on("refund", (*tabTurn).Complete)
			r.post("open", "k", "tea")
			id := r.cancel("k")
			r.post("open", "k", "anew")
			newer, _ := r.get("k")
			r.runHooks()
			// A second worker claimed it too.
			r.db.Exec(t, `INSERT INTO {saga_timeouts} (fires_at, due_at, id, saga_id, kind, key, name, correlation_id, envelope, payload)
				SELECT {now}, {now}, message_id, saga_id, $2, 'k', 'cancel', '', $3, $3 FROM {saga_history} WHERE saga_id = $1 AND step = 'hook:cancel'`,
				id, r.kind+sagadb.HookSuffix, []byte("{}"))
			r.db.Core().Wake(t.Context(), sagadb.Subject)
			r.db.AwaitInt(t, 0, `SELECT count(*) FROM {saga_timeouts} WHERE saga_id = $1`, id)

			old, err := saga.NewInstances(r.db.Store).Get(t.Context(), id)
			require.NoError(t, err)
			assert.Equal(t, saga.StatusCancelled, old.Status)
			assert.JSONEq(t, `{"Notes": ["tea", "refund"], "Rate": 0}`, string(old.State))
			assert.Equal(t, []string{"handled open", "cancelled", "handled hook:cancel"}, r.history(id))
			assert.Equal(t, "refund", r.sent())
			after, _ := r.get("k")
			assert.Equal(t, newer, after)
		}},
		{"is retried, parked and replayed", func(t *testing.T, r, _ *tabRig) {
			r.script("refund", func(context.Context, *tabTurn) error { return errTab })
			r.post("open", "k", "tea")
			r.cancel("k")
			r.runHooks()
			letter := r.soleParked("jammed")
			assert.Equal(t, 2, letter.Attempts)
			r.on("refund", func(*tabTurn) {})
			r.replay(letter.Message.ID)
			assert.Equal(t, "tea refund", r.notes("k"))
			assert.Equal(t, "refund", r.sent())
		}},
		{"cannot request a time-out", parks("requested a time-out", func(turn *tabTurn) { turn.RequestTimeout("bell", 0, "ring") })},
		{"makes a dead letter if it calls Park", parks("jammed", func(turn *tabTurn) { turn.Park(errTab) })},
		{"can withdraw the instance's time-outs", func(t *testing.T, r, _ *tabRig) {
			r.on("refund", func(turn *tabTurn) { turn.CancelTimeout("bell") })
			r.openWithBell("k", time.Hour)
			r.cancel("k")
			r.runHooks()
			assert.Zero(t, r.count("saga_timeouts"))
		}},
		{"is called for an instance from before it was added", func(t *testing.T, r, hookless *tabRig) {
			hookless.post("open", "k", "tea")
			r.cancel("k")
			r.runHooks()
			assert.Equal(t, "tea refund", r.notes("k"))
		}},
		{"is not dropped by a worker that lacks it", func(t *testing.T, r, hookless *tabRig) {
			r.post("open", "k", "tea")
			r.cancel("k")
			hookless.runHooks()
			assert.Equal(t, 2, r.soleParked("no OnCancel hook").Attempts)
		}},
		{"is not missed once a turn has run without it", func(t *testing.T, r, hookless *tabRig) {
			r.post("open", "k", "tea")
			hookless.post("add", "k", "cake")
			id := r.cancel("k")
			hookless.runHooks()
			assert.Empty(t, r.parked())
			assert.Equal(t, []string{"handled open", "handled add", "cancelled"}, r.history(id))
			assert.Equal(t, 2, r.db.Int(t, `SELECT count(*) FROM {dedup_marks} WHERE consumer_group = $1`, "saga:"+r.kind), "the cancel leaves no mark")
		}},
		{"is never given the zero state for a pruned instance", func(t *testing.T, r, _ *tabRig) {
			r.post("open", "k", "tea")
			r.db.Exec(t, `DELETE FROM {sagas} WHERE id = $1`, r.cancel("k"))
			r.runHooks()
			r.soleParked("was pruned")
			assert.Empty(t, r.sent())
		}},
		{"cannot be called by a message from outside", func(t *testing.T, r, _ *tabRig) {
			r.post("open", "k", "tea")
			id := r.cancel("k")
			r.runHooks()
			require.NoError(t, r.deliver(onceward.Message{ID: "posing", Topic: "hook:cancel", Key: "k", Headers: map[string]string{"onceward-saga-id": id}}))
			assert.Empty(t, r.soleParked("no route").Message.Headers)
			assert.Equal(t, "refund", r.sent())
		}},
		{"keeps the first release from cancelling without it", func(t *testing.T, r, _ *tabRig) {
			r.post("open", "k", "tea")
			require.ErrorContains(t, r.cancelAsTheFirstRelease(), "newer")
		}},
		{"costs a definition without one nothing in the first release", func(t *testing.T, _, hookless *tabRig) {
			hookless.post("open", "k", "tea")
			require.NoError(t, hookless.cancelAsTheFirstRelease())
		}},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				hookless := newTabRig(t, db, tabConfig{MaxAttempts: 2})
				c.test(t, refundingTabRig(t, db, hookless.kind), hookless)
			})
		}
	})
}
