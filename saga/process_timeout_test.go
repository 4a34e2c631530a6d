package saga_test

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// openWithBell starts an instance, whose time-out adds the note "ring".
func (r *tabRig) openWithBell(key string, after time.Duration) {
	r.t.Helper()
	r.on(key, func(turn *tabTurn) { turn.RequestTimeout("bell", after, "ring") })
	r.post("open", key, key)
}

func TestTimeoutsFireWhenDueAndNoSooner(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{})
		testdb.Start(t, r.worker.Run)
		r.on("tea", func(turn *tabTurn) {
			turn.RequestTimeout("bell", math.MaxInt64, "never")
			turn.RequestTimeout("bell", 2*time.Hour, "two")
			turn.RequestTimeout("bell", time.Hour, "one")
			turn.RequestTimeout("bell", 2*time.Hour, "too")
			turn.RequestTimeout("bell", -time.Hour, "now")
		})
		r.on("now", func(turn *tabTurn) { turn.RequestTimeout("bell", time.Second, "soon") })
		r.post("open", "k", "tea")
		r.awaitTimeouts(4)
		require.Equal(t, "tea now soon", r.notes("k"))
		db.Core().Advance(2 * time.Hour)
		r.awaitTimeouts(1)
		require.Equal(t, "tea now soon one two too", r.notes("k"))
	})
}

func TestTimeoutsDueWhileEveryWorkerIsDownFireOnce(t *testing.T) {
	t.Parallel()
	const instances = 70 // more than one claim takes
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r, stranger := newTabRig(t, db, tabConfig{}), newTabRig(t, db, tabConfig{})
		stranger.openWithBell("k", 0)
		for i := range instances {
			r.openWithBell(fmt.Sprint(i), time.Hour)
		}
		for range 3 {
			restarted := defineTabRig(t, db.Reopen(t, store.Config{}), r.kind, tabConfig{})
			restarted.db.Core().Advance(time.Hour)
			testdb.Start(t, restarted.worker.Run)
		}
		r.awaitTimeouts(0)
		for i := range instances {
			require.Equal(t, fmt.Sprint(i, " ring"), r.notes(fmt.Sprint(i)))
		}
		require.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {saga_timeouts} WHERE owner = ''`), "an unknown kind is left alone")
	})
}

func TestATimeoutOfAnEarlierInstanceLeavesTheNewOneUntouched(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, start := range []bool{false, true} {
			t.Run(fmt.Sprint("the hook calls Start: ", start), func(t *testing.T) {
				told := make(chan saga.NotFound[tab], 8)
				r := newTabRig(t, db, tabConfig{OnNotFound: func(_ context.Context, turn *tabTurn, why saga.NotFound[tab]) error {
					if told <- why; start {
						turn.Start()
					}
					return nil
				}})
				r.openWithBell("k", 0)
				r.on("paid", (*tabTurn).Complete)
				r.post("add", "k", "paid")
				r.post("open", "k", "anew")
				before, _ := r.get("k")

				testdb.Start(t, r.worker.Run)
				r.awaitTimeouts(0)
				after, _ := r.get("k")
				require.Equal(t, before, after)
				require.Equal(t, saga.NotFound[tab]{Completed: true, Timeout: true, Final: tab{Notes: []string{"k", "paid"}}}, testdb.Receive(t, told))
				if start {
					r.soleParked("has a live instance")
				}
			})
		}
	})
}

func TestATimeoutThatKeepsFailingIsParkedAndCanBeReplayed(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{MaxAttempts: 3})
		r.script("ring", func(_ context.Context, turn *tabTurn) error {
			if turn.Key == "bad" {
				return errTab
			}
			return nil
		})
		r.openWithBell("bad", 0)
		r.openWithBell("good", 0)
		testdb.Start(t, r.worker.Run)
		r.awaitTimeouts(0)
		letter := r.soleParked("jammed")
		require.Equal(t, 3, letter.Attempts)
		require.Equal(t, "good ring", r.notes("good"))
		require.Equal(t, "bad", r.notes("bad"))

		r.on("ring", func(*tabTurn) {})
		r.replay(letter.Message.ID)
		require.Equal(t, "bad ring", r.notes("bad"))
	})
}

func TestATimeoutThatTheDefinitionNoLongerFitsIsParked(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for cause, change := range map[string]string{"no route": `name = 'gong'`, "does not fit": `payload = envelope`} {
			t.Run(cause, func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{MaxAttempts: 2})
				r.openWithBell("k", 0)
				db.Exec(t, `UPDATE {saga_timeouts} SET `+change)
				testdb.Start(t, r.worker.Run)
				r.awaitTimeouts(0)
				r.soleParked(cause)
			})
		}
	})
}

func TestATimeoutClaimedByAWorkerThatDiedFiresWhenItsLeaseEnds(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{})
		r.openWithBell("k", 0)
		db.Exec(t, `UPDATE {saga_timeouts} SET owner = 'dead', due_at = {after $1}`, time.Hour.Microseconds())
		r.openWithBell("free", 0)
		testdb.Start(t, r.worker.Run)
		r.awaitTimeouts(1)
		require.Equal(t, "k", r.notes("k"))
		db.Core().Advance(time.Hour)
		r.awaitTimeouts(0)
		require.Equal(t, "k ring", r.notes("k"))
	})
}

// tabCommitWatcher is called as each turn's transaction ends.
type tabCommitWatcher func(onceward.Operation)

func (w tabCommitWatcher) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	return ctx, func(onceward.Result) {
		if op.Kind == onceward.OpStep {
			w(op)
		}
	}
}

// A row that a crash left behind would fire again once its mark was pruned.
func TestATimeoutGoesInTheCommitThatAppliesIt(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		committed, resume := make(chan struct{}), make(chan struct{})
		defer close(resume)
		r := newTabRig(t, db.Reopen(t, store.Config{Observer: tabCommitWatcher(func(op onceward.Operation) {
			if op.Step == "timeout:bell" {
				close(committed)
				<-resume
			}
		})}), tabConfig{})
		r.openWithBell("k", 0)
		testdb.Start(t, r.worker.Run)
		testdb.Receive(t, committed)
		assert.Equal(t, "k ring", r.notes("k"))
		assert.Zero(t, r.count("saga_timeouts"))
	})
}

func TestATimeoutFiresOnceWhateverBecomesOfItsConnection(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		for name, strike := range map[string]func(*faultproxy.Proxy){
			"lost before the commit":            func(p *faultproxy.Proxy) { p.Cut() },
			"lost with the reply to the commit": func(p *faultproxy.Proxy) { p.LoseCommitReply() },
		} {
			t.Run(name, func(t *testing.T) {
				proxy := faultproxy.New(t, db.URL)
				far := db.Via(t, proxy.URL(), store.Config{Logger: tabQuiet})
				r := newTabRig(t, far, tabConfig{MaxAttempts: 1})
				r.db = db
				struck := make(chan struct{})
				r.on("ring", func(turn *tabTurn) {
					r.on("ring", func(turn *tabTurn) { r.send(turn, "reminder") })
					r.send(turn, "reminder")
					strike(proxy)
					close(struck)
				})
				r.openWithBell("k", 0)
				stop := testdb.Start(t, r.worker.Run)
				testdb.Receive(t, struck)
				far.Core().Advance(2 * tabLease)
				r.awaitTimeouts(0)
				stop()
				require.Equal(t, "reminder", r.sent())
				require.Equal(t, "k ring", defineTabRig(t, db, r.kind, tabConfig{}).notes("k"))
			})
		}
	})
}
