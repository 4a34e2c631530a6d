package saga_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestAProcessAppliesEachMessageOnceToTheInstanceOfItsKey(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const odd = `b'); DROP TABLE {sagas}; -- $1 ü`
		r := newTabRig(t, db, tabConfig{})
		require.Equal(t, []string{"add", "open"}, r.Topics())
		r.on("pay", func(turn *tabTurn) {
			r.send(turn, "receipt")
			r.send(turn, "thanks")
			turn.Complete()
		})
		for range 2 {
			r.post("open", "a", "tea")
			r.post("open", odd, "soup")
			r.post("open", "a", "cake")
			r.post("add", "a", "pay")
		}
		first, _ := r.get("a")
		require.Equal(t, saga.StatusDone, first.Status)
		require.Equal(t, "tea cake pay", r.notes("a"))
		require.Equal(t, "soup", r.notes(odd))
		require.Equal(t, "receipt thanks", r.sent())
		require.Equal(t, []string{"handled open", "handled open", "handled add"}, r.history(first.ID))

		r.post("open", "a", "coffee")
		second, notes := r.get("a")
		require.NotEqual(t, first.ID, second.ID)
		require.Equal(t, saga.StatusWaiting, second.Status)
		require.Equal(t, []string{"coffee"}, notes)

		other := newTabRig(t, db, tabConfig{})
		other.post("open", "a", "tea")
		require.Equal(t, "tea", other.notes("a"), "kinds share neither keys nor marks")
	})
}

// awaitTabRival returns once a transaction waits for the one that is being
// held. On SQLite it waits to begin, which cannot be seen and needs no proof.
func awaitTabRival(r *tabRig, key string) {
	r.t.Helper()
	if r.db.Postgres() {
		r.db.AwaitInt(r.t, 1, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted
			AND (classid::bigint << 32 | objid::bigint) = hashtextextended('{sagas} ' || $1::text, 0)`, r.kind+" "+key)
	}
}

func TestRacingMessagesOfAProcessAreNeverLost(t *testing.T) {
	t.Parallel()
	complete, carryOn := (*tabTurn).Complete, func(*tabTurn) {}
	races := []struct {
		name        string
		live        bool
		winner      func(*tabTurn)
		loser       string
		notes, sent string
		instances   int
	}{
		{"two starts make one instance, with both applied", false, carryOn, "open", "winner loser", "", 1},
		{"two updates are both applied", true, carryOn, "add", "first winner loser", "", 1},
		{"an update that loses to completion goes to the hook", true, complete, "add", "first winner", "late", 1},
		{"a start that loses to completion begins another instance", true, complete, "open", "loser", "", 2},
		{"a start that loses to a whole life begins another instance", false, complete, "open", "loser", "", 2},
	}
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		watcher := db
		if db.Backend.PoolSize > 0 { // the rivals take a process's whole share of the pool
			db.Backend.PoolSize = 3
			db = db.Reopen(t, store.Config{})
		}
		for _, race := range races {
			t.Run(race.name, func(t *testing.T) {
				var r *tabRig
				r = newTabRig(t, db, tabConfig{OnNotFound: func(_ context.Context, turn *tabTurn, _ saga.NotFound[tab]) error {
					r.send(turn, "late")
					return nil
				}})
				r.db = watcher
				if race.live {
					r.post("open", "k", "first")
				}
				entered, release := r.hold("winner", race.winner)
				winner := r.postAside("open", "k", "winner")
				testdb.Receive(t, entered)
				loser := r.postAside(race.loser, "k", "loser")
				awaitTabRival(r, "k")
				release()
				require.NoError(t, testdb.Receive(t, winner))
				require.NoError(t, testdb.Receive(t, loser))
				require.Equal(t, race.notes, r.notes("k"))
				require.Equal(t, race.sent, r.sent())
				require.Equal(t, race.instances, r.count("sagas"))
			})
		}

		t.Run("a crowd of copies and time-outs on one key has one effect each", func(t *testing.T) {
			r := newTabRig(t, db, tabConfig{})
			testdb.Start(t, r.worker.Run)
			var want []string
			var posts []<-chan error
			for i := range 6 {
				note := fmt.Sprint("n", i)
				want = append(want, note, "after-"+note)
				r.on(note, func(turn *tabTurn) { turn.RequestTimeout("bell", 0, "after-"+note) })
				posts = append(posts, r.postAside("open", "k", note), r.postAside("open", "k", note))
			}
			for _, done := range posts {
				require.NoError(t, testdb.Receive(t, done))
			}
			r.awaitTimeouts(0)
			_, notes := r.get("k")
			require.ElementsMatch(t, want, notes)
		})
	})
}

// busyTab has a note's handler do one of everything.
func busyTab(r *tabRig, note string, then func()) {
	r.on(note, func(turn *tabTurn) {
		r.send(turn, "bill")
		turn.RequestTimeout("bell", time.Hour, "ring")
		then()
	})
}

func requireTabEffects(r *tabRig, n int) {
	r.t.Helper()
	require.Equal(r.t, []int{n, n, n, n, n}, []int{
		r.count("sagas"), r.count("saga_timeouts"),
		r.db.Int(r.t, `SELECT count(*) FROM {outbox} WHERE key = $1`, r.kind),
		r.db.Int(r.t, `SELECT count(*) FROM {saga_history} WHERE saga_id IN (SELECT id FROM {sagas} WHERE kind = $1)`, r.kind),
		r.db.Int(r.t, `SELECT count(*) FROM {dedup_marks} WHERE state = 'done' AND consumer_group = $1`, "saga:"+r.kind),
	}, "instances, time-outs, messages, events and marks")
}

func TestATurnIsOneCommit(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, table := range []string{"outbox", "sagas", "saga_history", "saga_timeouts"} {
			t.Run("nothing is left if the write to "+table+" fails", func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{})
				busyTab(r, "tea", func() {})
				jam := `CREATE TRIGGER jam BEFORE INSERT ON {` + table + `} BEGIN SELECT RAISE(ABORT, 'jam'); END`
				fix := `DROP TRIGGER jam`
				if db.Postgres() {
					jam = `ALTER TABLE {` + table + `} ADD CONSTRAINT jam CHECK (false) NOT VALID`
					fix = `ALTER TABLE {` + table + `} DROP CONSTRAINT jam`
				}
				db.Exec(t, jam)
				require.ErrorContains(t, r.Handle(t.Context(), tabMessage("open", "k", "tea")), "jam")
				db.Exec(t, fix)
				requireTabEffects(r, 0)
				r.post("open", "k", "tea")
				requireTabEffects(r, 1)
			})
		}
	})
}

func TestAProcessOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	faults := []struct {
		name    string
		strike  func(*faultproxy.Proxy)
		effects int
	}{
		{"lost before the commit", func(p *faultproxy.Proxy) { p.Cut() }, 0},
		{"lost with the reply to the commit", func(p *faultproxy.Proxy) { p.LoseCommitReply() }, 1},
	}
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		for _, fault := range faults {
			t.Run(fault.name, func(t *testing.T) {
				proxy := faultproxy.New(t, db.URL)
				r := newTabRig(t, db.Via(t, proxy.URL(), store.Config{Logger: tabQuiet}), tabConfig{
					MaxAttempts: 1,
					OnError: func(_ context.Context, _ *tabTurn, err error) error {
						t.Errorf("an outage reached the error hook: %v", err)
						return err
					},
				})
				r.db = db
				busyTab(r, "tea", func() { fault.strike(proxy) })
				require.ErrorIs(t, r.Handle(t.Context(), tabMessage("open", "k", "tea")), onceward.ErrUnavailable)
				requireTabEffects(r, fault.effects)

				busyTab(r, "tea", func() {})
				r.post("open", "k", "tea")
				requireTabEffects(r, 1)
				require.Equal(t, "tea", r.notes("k"))
			})
		}
	})
}

func TestAnOriginTravelsThroughATimeoutToWhatItSends(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, seen := observedTabs(t, db)
		r := newTabRig(t, db, tabConfig{})
		busyTab(r, "tea", func() {})
		r.on("ring", func(turn *tabTurn) { r.send(turn, "reminder") })
		out := make(chan onceward.Message, 8)
		relay, err := outbox.NewRelay(db.Store, onceward.Handler(func(_ context.Context, m onceward.Message) error {
			out <- m
			return nil
		}), outbox.RelayConfig{})
		require.NoError(t, err)

		m := tabMessage("open", "k", "tea")
		m.Origin = onceward.Origin{
			CorrelationID: "request", CausationID: "earlier", TraceState: "a=b",
			TraceParent: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
		}
		require.NoError(t, r.deliver(m))
		db.Core().Advance(time.Hour)
		testdb.Start(t, r.worker.Run)
		testdb.Start(t, relay.Run)

		instance, _ := r.get("k")
		require.Equal(t, "request", instance.CorrelationID)
		turns := seen.Await(t, 2, onceward.OpStep, onceward.OutcomeDone)
		for i, step := range []string{"open", "timeout:bell"} {
			require.Equal(t, []string{r.kind, instance.ID, step}, []string{turns[i].Name, turns[i].SagaID, turns[i].Step})
			want := m.Origin
			want.CausationID = turns[i].Message.ID
			require.Equal(t, want, testdb.Receive(t, out).Origin)
		}
		require.Equal(t, 2, db.Int(t, `SELECT count(*) FROM {saga_history} WHERE correlation_id = 'request'`))

		m = tabMessage("open", "other", "soup")
		m.Origin = onceward.Origin{CorrelationID: "a\x00b", TraceParent: "\xff"}
		busyTab(r, "soup", func() {})
		require.NoError(t, r.deliver(m))
		require.Equal(t, onceward.Origin{CorrelationID: "a\uFFFDb", CausationID: "soup"}, testdb.Receive(t, out).Origin,
			"a damaged origin stops nothing")
	})
}

// This test is not parallel, because it measures the whole program.
func TestAWaitingInstanceHoldsNoGoroutineAndNoMemory(t *testing.T) {
	const instances, stateBytes = 200, 64 << 10
	r := newTabRig(t, testdb.New(t, testdb.SQLite), tabConfig{})
	testdb.Start(t, r.worker.Run)
	r.on("big", func(turn *tabTurn) {
		turn.State.Notes = []string{fmt.Sprintf("%*s", stateBytes, "")}
		turn.RequestTimeout("bell", 24*time.Hour, "ring")
	})
	open := func(from, to int) (goroutines int, heap int64) {
		for i := from; i < to; i++ {
			m := tabMessage("open", fmt.Sprint(i), "big")
			m.ID = fmt.Sprint(i)
			require.NoError(t, r.deliver(m))
		}
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&stats)
		return runtime.NumGoroutine(), int64(stats.HeapAlloc)
	}
	goroutines, heap := open(0, 10)
	moreGoroutines, moreHeap := open(10, 10+instances)
	require.Equal(t, 10+instances, r.count("saga_timeouts"))
	assert.Less(t, moreGoroutines-goroutines, instances/4)
	assert.Less(t, moreHeap-heap, int64(instances*stateBytes/10))
}

func TestABadProcessDefinitionIsRefused(t *testing.T) {
	t.Parallel()
	type routes = []saga.Route[tab]
	key := func(b []byte) string { return string(b) }
	handle := func(context.Context, *tabTurn, []byte) error { return nil }
	start := saga.StartOn("open", key, handle)
	w, err := saga.NewWorker(testdb.New(t, testdb.SQLite).Store, saga.WorkerConfig{})
	require.NoError(t, err)
	p, err := saga.NewProcess(w, "taken", routes{start}, tabConfig{})
	require.NoError(t, err)
	require.NoError(t, p.Handle(t.Context(), onceward.Message{ID: "1", Topic: "open", Payload: []byte("not JSON")}))
	_, _, err = p.Get(t.Context(), "not JSON")
	require.NoError(t, err, "a route for []byte takes any payload")

	for _, c := range []struct {
		cause, kind string
		routes      routes
		cfg         tabConfig
	}{
		{"the kind", "", routes{start}, tabConfig{}},
		{"already has the kind", "taken", routes{start}, tabConfig{}},
		{"made with StartOn", "k", routes{saga.On("add", key, handle)}, tabConfig{}},
		{"two routes", "k", routes{start, saga.On("open", key, handle)}, tabConfig{}},
		{"lacks a function", "k", routes{start, saga.On("add", nil, handle)}, tabConfig{}},
		{"topic is required", "k", routes{start, saga.On("", key, handle)}, tabConfig{}},
		{"is a pattern", "k", routes{start, saga.On("order.*", key, handle)}, tabConfig{}},
		{"kept for time-outs", "k", routes{start, saga.On("timeout:x", key, handle)}, tabConfig{}},
		{"a time-out's name", "k", routes{start, saga.OnTimeout("", handle)}, tabConfig{}},
		{"Retention", "k", routes{start}, tabConfig{Retention: -1}},
		{"Concurrency", "k", routes{start}, tabConfig{Concurrency: -1}},
		{"MaxAttempts", "k", routes{start}, tabConfig{MaxAttempts: -1}},
	} {
		_, err := saga.NewProcess(w, c.kind, c.routes, c.cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid, c.cause)
		require.ErrorContains(t, err, c.cause)
	}
}
