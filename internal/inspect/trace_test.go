package inspect_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// trace returns a story, and each entry in a few words.
func trace(t *testing.T, db *testdb.DB, id string) (story inspect.Trace, lines []string) {
	t.Helper()
	story, err := inspect.New(db.Store).Trace(t.Context(), id)
	require.NoError(t, err)
	for _, e := range story.Entries {
		lines = append(lines, strings.Join(strings.Fields(fmt.Sprintln(e.Kind, e.Name, e.Group, e.State, e.HeldBy, e.Error)), " "))
	}
	return story, lines
}

var wholeOrder = []string{
	"request order.create done",
	"message order.placed sent",
	"message mail.send parked mailbox full",
	"message mail.sent pending mail-k1",
	"consume order.placed ledger done",
	"consume order.placed shipping parked no such depot",
	"consume order.placed saga:watch done",
	"saga checkout stuck carrier suspended",
	"barrier payments done",
	"step charge done",
	"step ship failed carrier suspended",
	"saga watch waiting",
	"step order.placed handled",
	"timeout late pending",
}

func TestEveryIDOfARequestTellsItsWholeStoryInOrder(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		shop := brokenshop.Open(t, db)
		sagaID := shop.Order(t, "k1")
		shop.Order(t, "k10")
		for _, id := range []string{"k1", "for-k1", "placed-k1", "mail-k1", "after-k1", sagaID, "cart-k1", "watch-k1"} {
			story, lines := trace(t, db, id)
			require.ElementsMatch(t, wholeOrder, lines, id)
			assert.Equal(t, []string{"for-k1"}, story.CorrelationIDs, id)
			assert.False(t, story.Truncated, id)
			assert.True(t, slices.IsSortedFunc(story.Entries, func(a, b inspect.Entry) int { return a.At.Compare(b.At) }), id)
			for _, chain := range [][]int{{0, 1, 4}, {0, 2, 3}, {0, 7, 8, 9, 10}, {1, 11, 12, 13}} {
				for i := range chain[1:] {
					before, after := wholeOrder[chain[i]], wholeOrder[chain[i+1]]
					assert.Less(t, slices.Index(lines, before), slices.Index(lines, after), "by %s, %q comes before %q", id, before, after)
				}
			}
		}
	})
}

func TestTheLagRecorderAddsTimings(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		recorder, err := lag.NewRecorder(lag.Config{FlushInterval: 10 * time.Millisecond})
		require.NoError(t, err)
		stop := testdb.Start(t, func(ctx context.Context) error { return recorder.Run(ctx, lag.NewTable(db.Store)) })
		brokenshop.Open(t, db.Reopen(t, store.Config{Observer: recorder})).Order(t, "k1")
		db.AwaitInt(t, 5, `SELECT count(*) FROM {lag}`)
		stop() // a message has its row before its last report is written

		story, lines := trace(t, db, "k1")
		require.ElementsMatch(t, append([]string{"publish order.placed done", "publish mail.send failed mailbox full"}, wholeOrder...), lines)
		assert.Positive(t, story.Entries[slices.Index(lines, "consume order.placed ledger done")].Took)

		// As if the marks were in Redis, and the relay on another database.
		db.Exec(t, `DELETE FROM {dedup_marks}`)
		db.Exec(t, `DELETE FROM {lag} WHERE consumer_group = ''`)
		_, lines = trace(t, db, "placed-k1")
		assert.Subset(t, lines, []string{"consume order.placed ledger done", "consume order.placed shipping failed no such depot"})
	})
}

func TestTraceOfOneThing(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx, refusal := t.Context(), onceward.Permanent(errors.New("overdrawn"))
		brokenshop.Park(t, db, "ledger", "unreadable", onceward.Message{ID: "foreign", Topic: "bank.paid"})
		brokenshop.Enqueue(t, db, onceward.Message{ID: "fresh", Topic: "a"})
		require.NoError(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
			_, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, time.Hour, onceward.Message{ID: "later", Topic: "b"})
			return err
		}))
		withdraw, err := idempotency.NewAtomic[int](db.Store, "withdraw", idempotency.Config{})
		require.NoError(t, err)
		_, err = withdraw.Do(ctx, idempotency.Request{Scope: "s", Key: "refused", Fingerprint: idempotency.FingerprintOf()},
			func(context.Context, testdb.Tx) (int, []onceward.Message, error) { return 0, nil, refusal })
		require.ErrorIs(t, err, onceward.ErrPermanent)
		for _, participant := range []string{"bank", "wallet"} {
			barrier, err := saga.NewBarrier[int](db.Store, participant, saga.BarrierConfig{})
			require.NoError(t, err)
			_, err = barrier.Do(onceward.WithOrigin(ctx, onceward.Origin{CorrelationID: "for-" + participant}), "remote/pay",
				func(context.Context, testdb.Tx) (int, error) { return 0, refusal })
			require.ErrorIs(t, err, onceward.ErrPermanent)
		}

		for id, want := range map[string][]string{
			"foreign":  {"message bank.paid sent", "consume bank.paid ledger parked unreadable"},
			"fresh":    {"message a pending"},
			"later":    {"message b delayed"},
			"refused":  {"request withdraw failed overdrawn"},
			"for-bank": {"barrier bank refused overdrawn"},
			"remote":   {"barrier bank refused overdrawn", "barrier wallet refused overdrawn"},
		} {
			story, lines := trace(t, db, id)
			assert.Equal(t, want, lines, id)
			if first := story.Entries[0]; id == "later" {
				assert.WithinDuration(t, first.At.Add(time.Hour), first.DueAt, time.Minute)
			}
		}
		for id, want := range map[string]error{
			"unknown": onceward.ErrNotFound, "' OR true --": onceward.ErrNotFound,
			"": onceward.ErrInvalid, "a\x00": onceward.ErrInvalid, "\xff": onceward.ErrInvalid, strings.Repeat("a", 801): onceward.ErrInvalid,
		} {
			_, err := inspect.New(db.Store).Trace(ctx, id)
			assert.ErrorIs(t, err, want, "%q", id)
		}
	})
}

// idleSaga returns a function that starts a saga which no worker runs.
func idleSaga(t *testing.T, db *testdb.DB) func(correlation, key string) (id string) {
	worker, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	s, err := saga.New(worker, "idle", []saga.Step[int]{{Name: "a", Do: saga.Call(func(context.Context, string, *int) error { return nil })}}, saga.Config{})
	require.NoError(t, err)
	return func(correlation, key string) string {
		id, err := s.Start(onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: correlation}), key, 0)
		require.NoError(t, err)
		return id
	}
}

func TestASagaIsFoundByItsKeyUpToASlash(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		start := idleSaga(t, db)
		for _, key := range []string{"k_%/a", "k_%/顧客", "k_%/", "k_%.", "k_%0", "k_%x/a", "kxy/a", "K_%/a"} {
			start("", key)
		}
		db.Exec(t, `UPDATE {sagas} SET latest = false WHERE key = 'k_%/a'`)
		story, _ := trace(t, db, "k_%")
		var keys []string
		for _, e := range story.Entries {
			keys = append(keys, e.Key)
		}
		assert.ElementsMatch(t, []string{"k_%/a", "k_%/顧客"}, keys)
	})
}

func TestARequestThatASagaMadeIsToldAfterIt(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		id := idleSaga(t, db)("shared", "k")
		db.Core().Advance(100 * time.Millisecond)
		charge, err := idempotency.NewAtomic[int](db.Store, "charge", idempotency.Config{})
		require.NoError(t, err)
		_, err = charge.Do(onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: "shared"}),
			idempotency.Request{Scope: "s", Key: id + "/a", Fingerprint: idempotency.FingerprintOf()},
			func(context.Context, testdb.Tx) (int, []onceward.Message, error) { return 0, nil, nil })
		require.NoError(t, err)
		_, lines := trace(t, db, "k")
		assert.Equal(t, []string{"saga idle running", "request charge done"}, lines)
	})
}

func TestALongStoryIsCutAndKeepsWhatWasAskedFor(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		msgs := brokenshop.Messages("bulk", 201)
		for i := range msgs {
			msgs[i].Origin.CorrelationID = "import"
		}
		brokenshop.Enqueue(t, db, msgs[:200]...)
		story, lines := trace(t, db, "import")
		assert.Equal(t, []any{200, false}, []any{len(lines), story.Truncated})
		brokenshop.Enqueue(t, db, msgs[200])
		story, lines = trace(t, db, "import")
		assert.Equal(t, []any{200, true}, []any{len(lines), story.Truncated})
		brokenshop.Enqueue(t, db, onceward.Message{ID: "straggler", Topic: "last", Origin: msgs[0].Origin})
		_, lines = trace(t, db, "straggler")
		assert.Contains(t, lines, "message last pending")

		start, last := idleSaga(t, db), ""
		for i := range 22 {
			last = start("batch", fmt.Sprint(i))
		}
		story, _ = trace(t, db, last)
		assert.True(t, story.Truncated)
		assert.Len(t, story.Entries, 20)
		assert.True(t, slices.ContainsFunc(story.Entries, func(e inspect.Entry) bool { return e.SagaID == last }))
	})
}
