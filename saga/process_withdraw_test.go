package saga_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// beforeTimeout is called when a worker has claimed a time-out, and not begun its transaction.
type beforeTimeout func()

func (fn beforeTimeout) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if op.Kind == onceward.OpConsume && op.Message.Topic == "timeout:bell" {
		fn()
	}
	return ctx, func(onceward.Result) {}
}

func TestCancelTimeout(t *testing.T) {
	t.Parallel()
	hush := func(turn *tabTurn) { turn.CancelTimeout("bell") }
	cases := []struct {
		name string
		test func(*testing.T, *tabRig)
	}{
		{"withdraws what was requested before it, and not after", func(t *testing.T, r *tabRig) {
			r.openWithBell("k", 0)
			r.on("reset", func(turn *tabTurn) {
				turn.RequestTimeout("bell", 0, "earlier")
				hush(turn)
				turn.RequestTimeout("bell", 0, "later")
			})
			r.post("add", "k", "reset")
			testdb.Start(t, r.worker.Run)
			r.awaitTimeouts(0)
			assert.Equal(t, "k reset later", r.notes("k"))
		}},
		{"leaves other names and other instances alone", func(t *testing.T, r *tabRig) {
			r.openWithBell("k", time.Hour)
			r.db.Exec(t, `UPDATE {saga_timeouts} SET name = 'gong' WHERE kind = $1`, r.kind)
			r.openWithBell("other", time.Hour)
			r.post("add", "k", "hush")
			assert.Equal(t, 2, r.count("saga_timeouts"))
		}},
		{"does nothing in a turn that fails", func(t *testing.T, r *tabRig) {
			r.openWithBell("k", time.Hour)
			r.on("typo", func(turn *tabTurn) {
				hush(turn)
				turn.CancelTimeout("bel")
			})
			r.post("add", "k", "typo")
			r.soleParked(`no OnTimeout route for the time-out "bel"`)
			assert.Equal(t, 1, r.count("saga_timeouts"))
		}},
		{"stops one that a worker has claimed", func(t *testing.T, r *tabRig) {
			claimed, withdrawn := make(chan struct{}), make(chan struct{})
			pause := beforeTimeout(sync.OnceFunc(func() {
				close(claimed)
				<-withdrawn
			}))
			other := defineTabRig(t, r.db.Reopen(t, store.Config{Observer: pause}), r.kind, tabConfig{})
			r.openWithBell("k", 0)
			stop := testdb.Start(t, other.worker.Run)
			testdb.Receive(t, claimed)
			err := r.deliver(tabMessage("add", "k", "hush"))
			close(withdrawn)
			require.NoError(t, err)
			stop()
			assert.Equal(t, "k hush", r.notes("k"))
			assert.Empty(t, r.parked())
		}},
		{"leaves one that is parked to be replayed", func(t *testing.T, r *tabRig) {
			r.script("ring", func(context.Context, *tabTurn) error { return onceward.Permanent(errTab) })
			r.openWithBell("k", 0)
			testdb.Start(t, r.worker.Run)
			r.awaitTimeouts(0)
			r.post("add", "k", "hush")
			r.on("ring", func(*tabTurn) {})
			r.replay(r.soleParked("jammed").Message.ID)
			require.Equal(t, "k hush ring", r.notes("k"))
		}},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{})
				r.on("hush", hush)
				c.test(t, r)
			})
		}
	})
}
