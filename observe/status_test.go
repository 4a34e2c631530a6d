package observe_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func read(t *testing.T, db *testdb.DB) observe.Status {
	t.Helper()
	status, err := observe.ReadStatus(t.Context(), db.Store)
	require.NoError(t, err)
	return status
}

func enqueue(t *testing.T, db *testdb.DB, delay time.Duration, topics ...string) {
	t.Helper()
	require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
		for _, topic := range topics {
			if m := (onceward.Message{Topic: topic}); delay == 0 {
				err = errors.Join(err, outbox.New(db.Store).Enqueue(ctx, tx, m))
			} else if _, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, delay, m); err != nil {
				return err
			}
		}
		return err
	}))
}

func TestTheStatusCountsWhatWaits(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		assert.Zero(t, read(t, db))

		var seen testdb.Recorder
		db = db.Reopen(t, store.Config{Observer: &seen})
		enqueue(t, db, 0, "retry", "retry", "park", "deliver")
		enqueue(t, db, 100*time.Hour, "later", "later", "later")
		relay, err := outbox.NewRelay(db.Store, onceward.Handler(func(_ context.Context, m onceward.Message) error {
			return map[string]error{"retry": errors.New("no"), "park": onceward.Permanent(errors.New("never"))}[m.Topic]
		}), outbox.RelayConfig{Backoff: onceward.Backoff{Initial: 100 * time.Hour, Max: 100 * time.Hour}, LeaseTime: time.Minute})
		require.NoError(t, err)
		stop := testdb.Start(t, relay.Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
		assert.EqualValues(t, 1, read(t, db).Relays)
		stop()
		enqueue(t, db, 0, "fresh")

		for i, group := range []string{"b", "a", "b", "replayed"} {
			consumer, err := dedup.NewConsumer(db.Store, group, func(context.Context, testdb.Tx, onceward.Message) error {
				return onceward.Permanent(errors.New("never"))
			}, dedup.Config{})
			require.NoError(t, err)
			require.NoError(t, consumer.Handle(t.Context(), onceward.Message{ID: fmt.Sprint(i), Topic: "t"}))
		}
		require.NoError(t, dedup.NewDeadLetters(db.Store).Replay(t.Context(), "replayed", "3"))

		worker, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
		require.NoError(t, err)
		for kind, keys := range map[string][]string{"refund": {"1"}, "order": {"1", "2"}} {
			s, err := saga.New(worker, kind, []saga.Step[int]{{Name: "s", Do: saga.Call(func(context.Context, string, *int) error { return nil })}}, saga.Config{})
			require.NoError(t, err)
			for _, key := range keys {
				_, err := s.Start(t.Context(), key, 0)
				require.NoError(t, err)
			}
		}

		db.Core().Advance(time.Hour)
		got := read(t, db)
		assert.InDelta(t, 1, got.OldestPending.Hours(), 0.1)
		assert.InDelta(t, 1, got.SagasOverdue.Hours(), 0.1)
		assert.InDelta(t, 1, got.OldestRetrying.Hours(), 0.1)
		got.OldestPending, got.OldestRetrying, got.SagasOverdue = 0, 0, 0
		assert.Equal(t, observe.Status{
			Pending: 3, Retrying: 2, Delayed: 3, Parked: 1,
			Groups: []observe.GroupCount{{Group: "a", Parked: 1}, {Group: "b", Parked: 2}},
			Sagas:  []observe.SagaCount{{Kind: "order", Status: saga.StatusRunning, Count: 2}, {Kind: "refund", Status: saga.StatusRunning, Count: 1}},
		}, got)
	})
}

func TestADelayedMessageAgesOnlyOnceItIsDue(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		enqueue(t, db, 2*time.Hour, "later")
		db.Core().Advance(time.Hour)
		assert.Zero(t, read(t, db).OldestPending)
		db.Core().Advance(4 * time.Hour)
		assert.InDelta(t, 3, read(t, db).OldestPending.Hours(), 0.1)
	})
}

// hold writes n held rows, whose states take turns as the expression says.
func hold(t *testing.T, db *testdb.DB, n int, state string) {
	db.Exec(t, `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO {outbox_held} (seq, created_at, shard, id, topic, key, correlation_id, envelope, payload, state, due_at)
		SELECT i, {now}, 0, CAST(i AS text), 't', '', '', $2, $3, `+state+`, {after 1e10} FROM n`, n, []byte{}, make([]byte, 256))
}

func TestALargeCountIsEstimatedClosely(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		hold(t, db, 32_000, `CASE WHEN i <= 7 THEN 'parked' WHEN i % 2 = 0 THEN 'delayed' ELSE 'retrying' END`)
		got := read(t, db)
		assert.InEpsilon(t, 16_000, got.Delayed, 0.15)
		assert.InEpsilon(t, 16_000, got.Retrying, 0.15)
		assert.EqualValues(t, 7, got.Parked, "a small count stays exact in a large table")
	}, testdb.Pgx, testdb.SQLite)
}

func TestAnUnmigratedDatabaseIsNamedAsSuch(t *testing.T) {
	t.Parallel()
	_, err := observe.ReadStatus(t.Context(), testdb.Empty(t, testdb.SQLite).Store)
	require.ErrorIs(t, err, store.ErrNotMigrated)
}

func BenchmarkReadStatus(b *testing.B) {
	for _, backend := range []testdb.Backend{testdb.Pgx, testdb.SQLite} {
		b.Run(backend.Name+"/a million pending", func(b *testing.B) {
			db := testdb.New(b, backend)
			db.Exec(b, `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000000)
				INSERT INTO {outbox} (created_at, shard, id, topic, key, correlation_id, envelope, payload)
				SELECT {now}, 0, CAST(i AS text), 't', '', '', $1, $2 FROM n`, []byte{}, make([]byte, 256))
			for b.Loop() {
				status, err := observe.ReadStatus(b.Context(), db.Store)
				require.NoError(b, err)
				require.InEpsilon(b, 1_000_000, status.Pending, 0.15)
			}
		})
	}
}
