package saga_test

import (
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestAWorkerThatLacksAStepSpendsNoneOfItsAttempts(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		script := &stepScript{faults: map[string]stepFault{"b": stepFails(2, errStepFlaky)}}
		whole, restored := stepDefine(t, db, saga.WorkerConfig{}, script.steps("a", "b"))
		stepStart(t, whole, "k")
		lacking, err := saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: stepLease})
		require.NoError(t, err)
		_, err = saga.New(lacking, "order", script.steps("a"), saga.Config{MaxAttempts: 1 << 30, Backoff: stepSoon})
		require.NoError(t, err)
		stop := testdb.Start(t, lacking.Run)
		db.AwaitInt(t, 3, `SELECT count(*) FROM (SELECT 1 FROM {saga_history} WHERE event = 'failed' LIMIT 3) misses`)
		stop()

		testdb.Start(t, restored.Run)
		assert.Equal(t, []string{"a", "b"}, stepDone(t, whole, "k"))
	})
}

func TestAStepThatTimesOutOnASilentDatabaseSpendsNoAttempt(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		proxy := faultproxy.New(t, db.URL)
		judged := slog.New(stepOnLog{slog.DiscardHandler, func(r slog.Record) {
			if strings.Contains(r.Message, "failed") {
				proxy.Restore()
			}
		}})
		var silenced atomic.Bool
		steps := stepList{{Name: "a", MaxAttempts: 1, Backoff: stepSoon,
			Do: saga.InTx(func(ctx context.Context, tx testdb.Tx, _ *stepState) ([]onceward.Message, error) {
				if silenced.Swap(true) {
					return nil, nil
				}
				proxy.Silence()
				ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
				defer cancel()
				return nil, tx.Raw(ctx, `SELECT 1`)
			})}}
		s, _ := stepDefine(t, db, saga.WorkerConfig{}, steps)
		stepStart(t, s, "k")
		stepRun(t, db.Via(t, proxy.URL(), store.Config{Logger: judged}), steps)
		stepDone(t, s, "k")
	}, testdb.Pgx, testdb.SQL)
}

func TestATurnThatNeverGetsItsKeySpendsNoAttempt(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{MaxAttempts: 1})
		entered, release := r.hold("slow", func(*tabTurn) {})
		slow := r.postAside("open", "k", "slow")
		testdb.Receive(t, entered)

		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		defer cancel()
		require.Error(t, r.Handle(ctx, tabMessage("add", "k", "waited")))
		release()
		require.NoError(t, testdb.Receive(t, slow))
		r.post("add", "k", "waited")
		assert.Equal(t, "slow waited", r.notes("k"))
	})
}

func TestRacingStartsAreBothAppliedHoweverTheSchemaIsFound(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		named := newTabRig(t, db, tabConfig{MaxAttempts: 1})
		unnamed := defineTabRig(t, db.BySearchPath(t), named.kind, tabConfig{MaxAttempts: 1})
		for key, rigs := range map[string][2]*tabRig{"named first": {named, unnamed}, "unnamed first": {unnamed, named}} {
			entered, release := rigs[0].hold(key, func(*tabTurn) {})
			winner := rigs[0].postAside("open", key, key)
			testdb.Receive(t, entered)
			loser := rigs[1].postAside("open", key, "then "+key)
			awaitTabRival(named, key)
			release()
			require.NoError(t, testdb.Receive(t, winner))
			require.NoError(t, testdb.Receive(t, loser))
			assert.Equal(t, key+" then "+key, named.notes(key))
		}
	})
}

// The first release, with its schema written another way, takes another lock.
func TestAStartThatIsOvertakenWithoutItsLockIsAppliedAgain(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{MaxAttempts: 1})
		r.post("open", "elsewhere", "winner")
		overtake := make(chan struct{}, 1)
		loop.Signal(overtake)
		r.on("loser", func(*tabTurn) {
			select {
			case <-overtake:
				db.Exec(t, `UPDATE {sagas} SET key = 'k'`)
			default:
			}
		})
		r.post("open", "k", "loser")
		assert.Equal(t, "winner loser", r.notes("k"))
	})
}
