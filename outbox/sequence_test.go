package outbox_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

// setSequenceBack has the next message numbered 1, as after logical replication.
func setSequenceBack(t *testing.T, db *testdb.DB) {
	t.Helper()
	if db.Postgres() {
		db.Exec(t, `SELECT setval('{outbox_seq}', 1, false)`)
	} else {
		db.Exec(t, `DELETE FROM sqlite_sequence WHERE name = '{outbox}'`)
	}
}

// refusingOld parks the message "old" until fixed is set, and fails "new" once.
func refusingOld(fixed *atomic.Bool) *sink {
	var failed atomic.Bool
	return newSink(func(_ context.Context, m onceward.Message) error {
		switch {
		case m.ID == "old" && !fixed.Load():
			return onceward.Permanent(errRejected)
		case m.ID == "new" && !failed.Swap(true):
			return errRejected
		}
		return nil
	})
}

// awaitReadPast returns once a relay has read all that was enqueued before.
func awaitReadPast(t *testing.T, db *testdb.DB) {
	t.Helper()
	enqueue(t, db, message("marker", ""))
	db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox} WHERE id = 'marker'`)
}

func TestASequenceThatIsSetBack(t *testing.T) {
	cfg := outbox.RelayConfig{Backoff: quickly, PollInterval: 20 * time.Millisecond}
	runScenarios(t, []scenario{
		{name: "loses no message that fails with the seq of a parked one", test: func(t *testing.T, db *testdb.DB) {
			var fixed atomic.Bool
			got := refusingOld(&fixed)
			enqueue(t, db, message("old", ""))
			stop := startRelay(t, db, got, cfg)
			awaitParked(t, db, 1)
			stop()

			setSequenceBack(t, db)
			enqueue(t, db, message("new", ""))
			startRelay(t, db, got, cfg)
			assert.Equal(t, []string{"new"}, idsOf(got.await(t, 1)))
			fixed.Store(true)
			require.NoError(t, outbox.NewDeadLetters(db.Store).Replay(t.Context(), "old"))
			assert.Equal(t, []string{"new", "old"}, idsOf(got.await(t, 2)))
			awaitEmpty(t, db)
		}},
		{name: "lets no message pass a parked one of its key", test: func(t *testing.T, db *testdb.DB) {
			var fixed atomic.Bool
			got := refusingOld(&fixed)
			enqueue(t, db, append(spread("early", 5, 5), message("old", "k"))...)
			stop := startRelay(t, db, got, cfg)
			awaitParked(t, db, 1)
			got.await(t, 5)
			db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
			stop()

			setSequenceBack(t, db)
			enqueue(t, db, message("second", "k"), message("third", "k"))
			startRelay(t, db, got, cfg)
			awaitReadPast(t, db)
			fixed.Store(true)
			require.NoError(t, outbox.NewDeadLetters(db.Store).Replay(t.Context(), "old"))
			enqueue(t, db, append(spread("late", 5, 5), message("fourth", "k"))...)
			assert.Equal(t, []string{"old", "second", "third", "fourth"}, firstByKey(got.await(t, 15))["k"])
		}},
		{name: "is noticed by a relay that is running, before a later message can overtake", test: func(t *testing.T, db *testdb.DB) {
			events := make(warnings, 1)
			got := newSink(nil)
			cfg := cfg
			cfg.LeaseTime = time.Hour // after a lapse it would start over by itself
			startRelay(t, db.Reopen(t, events.config()), got, cfg)
			for i := range 3 { // so that it has probed since the first
				enqueue(t, db, spread("early", 5, 5)...)
				got.await(t, 5*(i+1))
				awaitEmpty(t, db)
			}
			setSequenceBack(t, db)
			enqueue(t, db, message("first", "k"))
			assert.Contains(t, testdb.Receive(t, events), "the sequence went back")
			enqueue(t, db, append(spread("late", 20, 5), message("second", "k"))...)
			assert.Equal(t, []string{"first", "second"}, firstByKey(got.await(t, 37))["k"])
		}},
		{name: "has no message deleted for the one that had its seq", test: func(t *testing.T, db *testdb.DB) {
			inFlight, finish := make(chan struct{}), make(chan struct{})
			release := sync.OnceFunc(func() { close(finish) })
			defer release()
			got := newSink(func(_ context.Context, m onceward.Message) error {
				if m.ID == "lost by the failover" {
					close(inFlight)
					<-finish
				}
				return nil
			})
			enqueue(t, db, message("lost by the failover", ""))
			startRelay(t, db, got, cfg)
			testdb.Receive(t, inFlight)

			db.Exec(t, `DELETE FROM {outbox}`)
			setSequenceBack(t, db)
			db.Core().Advance(time.Second)
			enqueue(t, db, message("new", ""))
			release()
			assert.Equal(t, "new", got.await(t, 2)[1].ID)
		}},
		{name: "takes a delayed message with the seq of another", test: func(t *testing.T, db *testdb.DB) {
			for _, id := range []string{"a", "b", "c"} {
				setSequenceBack(t, db)
				require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
					_, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, time.Hour, message(id, ""))
					return err
				}))
			}
			require.Zero(t, db.Int(t, `SELECT count(*) FROM {outbox}`))
			db.Core().Advance(time.Hour)
			got := newSink(nil)
			startRelay(t, db, got, cfg)
			assert.ElementsMatch(t, []string{"a", "b", "c"}, idsOf(got.await(t, 3)))
		}},
	})
}

func TestReleaseParkedKeysAppliesToMessagesThatAreParkedAlready(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		got := refusingOld(new(atomic.Bool))
		enqueue(t, db, message("old", "k"), message("behind", "k"))
		stop := startRelay(t, db, got, outbox.RelayConfig{})
		awaitParked(t, db, 1)
		stop()
		// More than one write releases, all ahead of it.
		db.Exec(t, `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1200)
			INSERT INTO {outbox_held} (seq, created_at, shard, id, topic, key, correlation_id, envelope, payload, state, blocks)
			SELECT -i, created_at, shard, id, topic, key || i, correlation_id, envelope, payload, state, blocks FROM {outbox_held}, n`)

		startRelay(t, db, got, outbox.RelayConfig{ReleaseParkedKeys: true})
		assert.Equal(t, []string{"behind"}, idsOf(got.await(t, 1)))
		db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox_held} WHERE blocks`)
		awaitParked(t, db, 1201)
	})
}
