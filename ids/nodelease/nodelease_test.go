package nodelease_test

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/ids/nodelease"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// A long lease is never renewed during a test, so its holder is like a paused
// process. A short one is renewed, or lost, while the test watches.
const (
	long  = time.Hour
	short = time.Second
)

type replica struct {
	*nodelease.Generator
	stop func()
}

func start(t *testing.T, db *testdb.DB, cfg nodelease.Config) replica {
	t.Helper()
	g, err := nodelease.New(db.Store, cfg)
	require.NoError(t, err)
	return replica{g, testdb.Start(t, g.Run)}
}

// next waits for an id. On a loaded machine a short lease may lapse at any time.
func (r replica) next(t *testing.T) ids.Snowflake {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	defer cancel()
	for {
		require.NoError(t, r.Ready(ctx))
		if id, err := r.Next(); err == nil {
			return id
		}
	}
}

// poll is for states that a generator gives no signal for.
func poll(t *testing.T, done func() bool) {
	t.Helper()
	require.Eventually(t, done, testdb.Patience, time.Millisecond)
}

// shifted opens db as a process to which the database's clock is off by d.
func shifted(t *testing.T, db *testdb.DB, d time.Duration) *testdb.DB {
	t.Helper()
	other := db.Reopen(t, store.Config{})
	other.Core().Advance(d)
	return other
}

func highWater(t *testing.T, db *testdb.DB, node int) int64 {
	t.Helper()
	return testdb.Column[int64](t, db, `SELECT high_water FROM {node_leases} WHERE node = $1`, node)[0]
}

func TestGeneratorsThatStartAtOnceGetDistinctNodes(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		replicas := make([]replica, 16)
		var want, got []int
		for i := range replicas {
			replicas[i] = start(t, db, nodelease.Config{LeaseTime: long, FirstNode: 1008})
			want = append(want, 1008+i)
		}
		for _, r := range replicas {
			got = append(got, r.next(t).Node())
		}
		assert.ElementsMatch(t, want, got)
	})
}

func TestLeases(t *testing.T) {
	t.Parallel()
	oneNode := nodelease.Config{LeaseTime: long, Nodes: 1}
	for _, tt := range []struct {
		name string
		test func(*testing.T, *testdb.DB)
	}{
		{"a restart keeps the order when the clock has stepped back", func(t *testing.T, db *testdb.DB) {
			before := start(t, db, oneNode)
			last := before.next(t)
			before.stop()
			assert.Greater(t, start(t, shifted(t, db, -10*time.Minute), oneNode).next(t), last)
		}},
		{"a holder that makes no id does not lower the mark", func(t *testing.T, db *testdb.DB) {
			ahead := time.Now().Add(time.Hour).UnixMilli()
			db.Exec(t, `UPDATE {node_leases} SET high_water = $1`, ahead)
			idle := start(t, db, oneNode)
			require.NoError(t, idle.Ready(t.Context()))
			idle.stop()
			assert.Equal(t, ahead, highWater(t, db, 0))
		}},
		{"a shutdown stops ids, and frees the node and its unused time", func(t *testing.T, db *testdb.DB) {
			before := start(t, db, oneNode)
			last := before.next(t)
			before.stop()
			_, err := before.Next()
			require.ErrorIs(t, err, nodelease.ErrNoLease)
			require.ErrorContains(t, before.Ready(t.Context()), "Run has ended")
			assert.WithinDuration(t, last.Time(), start(t, db, oneNode).next(t).Time(), long/4)
		}},
		{"a paused holder and its successor share no id", func(t *testing.T, db *testdb.DB) {
			paused := start(t, db, oneNode)
			paused.next(t)
			reserved := highWater(t, db, 0)
			// The lease expires on a clock that is then set back.
			db.Exec(t, `UPDATE {node_leases} SET expires_at = {time 0}`)
			first := start(t, db, oneNode).next(t)
			assert.Greater(t, first.Time().UnixMilli(), reserved)
			assert.LessOrEqual(t, paused.next(t).Time().UnixMilli(), reserved)

			paused.stop()
			assert.Greater(t, highWater(t, db, 0), reserved, "the old holder released what was no longer its own")
		}},
		{"a dead holder's node is free once its lease expires", func(t *testing.T, db *testdb.DB) {
			start(t, db, oneNode).next(t)
			assert.Equal(t, 0, start(t, shifted(t, db, long+time.Second), nodelease.Config{LeaseTime: long}).next(t).Node())
		}},
		{"the database's clock judges leases and dates ids", func(t *testing.T, db *testdb.DB) {
			for i, off := range []time.Duration{-10 * time.Minute, 10 * time.Minute} {
				cfg := nodelease.Config{LeaseTime: 5 * time.Minute, FirstNode: 10 * i}
				db := shifted(t, db, off)
				first, second := start(t, db, cfg).next(t), start(t, db, cfg).next(t)
				assert.NotEqual(t, first.Node(), second.Node(), "a live lease was taken")
				assert.WithinDuration(t, time.Now().Add(off), first.Time(), 2*time.Minute)
				db.Core().Advance(cfg.LeaseTime + time.Second)
				assert.Equal(t, first.Node(), start(t, db, cfg).next(t).Node(), "an expired lease was kept")
			}
		}},
		{"with every node taken it says so, and waits for one", func(t *testing.T, db *testdb.DB) {
			holder := start(t, db, oneNode)
			last := holder.next(t)
			waiter := start(t, db, oneNode)
			poll(t, func() bool {
				_, err := waiter.Next()
				return err != nil && err.Error() == "nodelease: no node id is leased: every node id from 0 to 0 is taken"
			})
			holder.stop()
			assert.Greater(t, waiter.next(t), last)
		}},
		{"a holder that finds its node taken moves to another, in order", func(t *testing.T, db *testdb.DB) {
			db.Exec(t, `UPDATE {node_leases} SET high_water = $1 WHERE node = 0`, time.Now().Add(time.Hour).UnixMilli())
			r := start(t, db, nodelease.Config{LeaseTime: short})
			last := r.next(t)
			db.Exec(t, `UPDATE {node_leases} SET owner = 'another', expires_at = {after $1} WHERE node = $2`, long.Microseconds(), last.Node())
			taken := last.Node()
			for deadline := time.Now().Add(testdb.Patience); last.Node() == taken; time.Sleep(time.Millisecond) {
				require.True(t, time.Now().Before(deadline), "the node was never given up")
				id := r.next(t)
				require.Greater(t, id, last)
				last = id
			}
		}},
		{"a lease is renewed under the same owner", func(t *testing.T, db *testdb.DB) {
			node := 0
			testdb.Stretch(t, "the first owner reserves more time", short, func(lease time.Duration) bool {
				node++
				r := start(t, db, nodelease.Config{LeaseTime: lease, FirstNode: node, Nodes: 1})
				defer r.stop()
				r.next(t)
				owner := testdb.Column[string](t, db, `SELECT owner FROM {node_leases} WHERE node = $1`, node)[0]
				reserved := highWater(t, db, node)
				db.AwaitInt(t, 0, `SELECT count(*) FROM {node_leases} WHERE node = $1 AND owner = $2 AND high_water = $3`, node, owner, reserved)
				return owner != "" && db.Int(t, `SELECT count(*) FROM {node_leases} WHERE owner = $1 AND high_water > $2`, owner, reserved) == 1
			})
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, tt.test)
		})
	}
}

func TestIDsStopDuringAnOutageAndResumeAfterIt(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*faultproxy.Proxy){
		"refused": (*faultproxy.Proxy).Refuse,
		"silent":  (*faultproxy.Proxy).Silence,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
				proxy := faultproxy.New(t, db.URL)
				r := start(t, db.Via(t, proxy.URL(), store.Config{}), nodelease.Config{LeaseTime: short, Nodes: 1})
				last := r.next(t)
				outage(proxy)
				var err error
				poll(t, func() bool {
					var id ids.Snowflake
					id, err = r.Next()
					last = max(last, id)
					return err != nil
				})
				require.ErrorIs(t, err, nodelease.ErrNoLease)
				require.ErrorIs(t, err, onceward.ErrUnavailable)
				assert.LessOrEqual(t, last.Time().UnixMilli(), highWater(t, db, 0))

				proxy.Restore()
				assert.Greater(t, r.next(t), last)
			})
		})
	}
}

// stalledLog blocks whoever writes to it, until it is closed.
type stalledLog chan struct{}

func (l stalledLog) Write(p []byte) (int, error) {
	<-l
	return len(p), nil
}

// After a pause, a caller of Next may wake before Run does. Here Run is held up
// as it logs its lease.
func TestNextNoticesALostLeaseBeforeRunDoes(t *testing.T) {
	t.Parallel()
	log := make(stalledLog)
	defer close(log)
	db := testdb.New(t, testdb.SQLite).Reopen(t, store.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
	var r replica
	testdb.Stretch(t, "a lease yields an id", 2*short, func(lease time.Duration) bool {
		r = start(t, db, nodelease.Config{LeaseTime: lease})
		ctx, cancel := context.WithTimeout(t.Context(), lease)
		defer cancel()
		err := r.Ready(ctx)
		if err == nil {
			_, err = r.Next()
		}
		return err == nil
	})
	db.Exec(t, `UPDATE {node_leases} SET owner = 'another'`)
	poll(t, func() bool {
		_, err := r.Next()
		return err != nil
	})
}

func TestAClaimWhoseReplyIsLostIsNotUsed(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		proxy := faultproxy.New(t, db.URL)
		lost := proxy.LoseCommitReply()
		r := start(t, db.Via(t, proxy.URL(), store.Config{}), nodelease.Config{LeaseTime: long})
		testdb.Receive(t, lost)
		assert.Equal(t, 1, r.next(t).Node())
	})
}

func TestMistakesAtStartUpAreNamed(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t, testdb.SQLite)
	for field, cfg := range map[string]nodelease.Config{
		"LeaseTime is 30ns": {LeaseTime: 30},
		"FirstNode is 1024": {FirstNode: 1024},
		"Nodes is -1":       {Nodes: -1},
		"Nodes is 25":       {FirstNode: 1000, Nodes: 25},
	} {
		_, err := nodelease.New(db.Store, cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, field)
	}

	g, err := nodelease.New(db.Store, nodelease.Config{})
	require.NoError(t, err)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	err = g.Ready(ended)
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorContains(t, err, "Run has not started")

	require.ErrorIs(t, g.Run(t.Context()), store.ErrNotMigrated)
	require.ErrorIs(t, g.Ready(t.Context()), store.ErrNotMigrated)
	require.ErrorContains(t, g.Run(t.Context()), "already called")
}
