package formats

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

var errFull = errors.New("the shelf is full")

// message fills every field, with bytes that no text encoding would keep.
func message(id, key string) onceward.Message {
	return onceward.Message{
		ID: id, Topic: "order.placed", Key: key,
		Headers: map[string]string{"content-type": "é\x00", "empty": ""}, Payload: []byte("\x00\xff" + id),
		Origin: onceward.Origin{
			CorrelationID: "request-1", CausationID: "cause-1",
			TraceParent: "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01", TraceState: "shop=1",
		},
	}
}

func assertWhole(t *testing.T, id, key string, got onceward.Message) {
	t.Helper()
	got.CreatedAt = time.Time{}
	assert.Equal(t, message(id, key), got)
}

var messages = work{
	name: "the outbox delivers what was in flight, retrying, parked and delayed, in order",
	leave: func(t *testing.T, s site) {
		box := outbox.New(s.db.Store)
		require.NoError(t, s.db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
			must(box.EnqueueAfter(ctx, tx, forever, message("delayed", "d")))
			must(box.EnqueueAfter(ctx, tx, forever, message("cancelled", "d")))
			return box.Enqueue(ctx, tx, message("in flight", "f"), message("retrying", "r"), message("parked", "p"),
				message("after in flight", "f"), message("after retrying", "r"), message("after parked", "p"))
		}))
		flying := make(chan struct{}, 1)
		testdb.Start(t, must(outbox.NewRelay(s.db.Store, onceward.Handler(func(_ context.Context, m onceward.Message) error {
			switch m.Key {
			case "r":
				return errFull
			case "p":
				return onceward.Permanent(errFull)
			}
			select {
			case flying <- struct{}{}:
			default:
			}
			<-t.Context().Done()
			return onceward.Unavailable(errFull)
		}), outbox.RelayConfig{Backoff: onceward.Backoff{Initial: time.Hour}, PublishTimeout: time.Hour})).Run)
		testdb.Receive(t, flying)
		s.db.AwaitInt(t, 2, `SELECT count(*) FROM {outbox_held} WHERE attempts = 1`)
	},
	finish: func(t *testing.T, s site) {
		// This clock is its own, so that nothing else expires.
		ctx, db := t.Context(), s.db.Reopen(t, store.Config{})
		db.Core().Advance(time.Hour)
		dead := outbox.NewDeadLetters(db.Store)
		letter := must(dead.Get(ctx, "parked"))
		assertWhole(t, "parked", "p", letter.Message)
		assert.Equal(t, errFull.Error(), letter.Error)

		got := make(chan onceward.Message, 100)
		testdb.Start(t, must(outbox.NewRelay(db.Store, onceward.Handler(func(_ context.Context, m onceward.Message) error {
			got <- m
			return nil
		}), outbox.RelayConfig{})).Run)
		seen := map[string]bool{}
		expect := func(want map[string][]string) {
			for len(want) > 0 {
				m := testdb.Receive(t, got)
				if seen[m.ID] {
					continue // delivery is at least once
				}
				require.Contains(t, want, m.Key, m.ID)
				assertWhole(t, want[m.Key][0], m.Key, m)
				if seen[m.ID], want[m.Key] = true, want[m.Key][1:]; len(want[m.Key]) == 0 {
					delete(want, m.Key)
				}
			}
		}
		expect(map[string][]string{"f": {"in flight", "after in flight"}, "r": {"retrying", "after retrying"}})
		require.NoError(t, dead.Replay(ctx, "parked"))
		expect(map[string][]string{"p": {"parked", "after parked"}})
		require.NoError(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
			assert.True(t, must(outbox.New(db.Store).Cancel(ctx, tx, "cancelled")))
			return nil
		}))
		db.Core().Advance(forever)
		expect(map[string][]string{"d": {"delayed"}})
		db.AwaitInt(t, 0, `SELECT (SELECT count(*) FROM {outbox}) + (SELECT count(*) FROM {outbox_held})`)
	},
}

var consumerConfig = dedup.Config{Retention: forever, MaxAttempts: 2, Backoff: onceward.Backoff{Initial: time.Millisecond}}

// deliver is a broker: it delivers a message until the consumer takes it.
func deliver(t *testing.T, c *dedup.Consumer, id string) {
	t.Helper()
	require.EventuallyWithT(t, func(tt *assert.CollectT) {
		assert.NoError(tt, c.Handle(t.Context(), message(id, "k")))
	}, testdb.Patience, 10*time.Millisecond)
}

// consumption is the work of one form of consumer. running is left in flight.
func consumption(name, group string, running bool, consumer func(site, string, onceward.Handler) *dedup.Consumer) work {
	return work{
		name: name,
		leave: func(t *testing.T, s site) {
			c := consumer(s, group, func(_ context.Context, m onceward.Message) error {
				return map[string]error{"failed once": errFull, "parked": onceward.Permanent(errFull)}[m.ID]
			})
			deliver(t, c, "done")
			deliver(t, c, "parked")
			require.ErrorIs(t, c.Handle(t.Context(), message("failed once", "k")), errFull)
			if running {
				hang(t, func(stall func()) {
					_ = consumer(s, group, func(context.Context, onceward.Message) error { stall(); return nil }).Handle(t.Context(), message("running", "k"))
				})
			}
		},
		finish: func(t *testing.T, s site) {
			got := make(chan onceward.Message, 100)
			c := consumer(s, group, func(_ context.Context, m onceward.Message) error {
				got <- m
				return map[string]error{"failed once": errFull}[m.ID]
			})
			deliver(t, c, "done")
			deliver(t, c, "parked")
			require.Empty(t, got, "a mark was forgotten")

			deliver(t, c, "failed once")
			require.Len(t, got, 1, "the first of two attempts was forgotten")
			<-got
			deliver(t, c, "running")
			assertWhole(t, "running", "k", testdb.Receive(t, got))

			letters, _, err := s.marks.DeadLetters().List(t.Context(), group, onceward.Page{})
			require.NoError(t, err)
			require.Len(t, letters, 2)
			assert.Equal(t, errFull.Error(), letters[0].Error)
			require.NoError(t, s.marks.DeadLetters().Replay(t.Context(), group, "parked"))
			testdb.Start(t, c.Run)
			assertWhole(t, "parked", "k", testdb.Receive(t, got))
		},
	}
}

var marks = consumption("a consumer keeps its marks, attempts and dead letters", "shelves", false,
	func(s site, group string, h onceward.Handler) *dedup.Consumer {
		return must(dedup.NewConsumer(s.db.Store, group, func(ctx context.Context, _ testdb.Tx, m onceward.Message) error { return h(ctx, m) }, consumerConfig))
	})

var leasedMarks = consumption("so does a leased one, which takes over from a dead holder", "mail & post", true,
	func(s site, group string, h onceward.Handler) *dedup.Consumer {
		return must(dedup.NewLeasedConsumer(s.marks, group, h, consumerConfig))
	})

var timings = work{
	name: "timings are read",
	leave: func(t *testing.T, s site) {
		recorder := must(lag.NewRecorder(lag.Config{Retention: forever}))
		testdb.Start(t, func(ctx context.Context) error { return recorder.Run(ctx, lag.NewTable(s.db.Store)) })
		m := message("timed", "")
		m.CreatedAt = time.Now()
		_, end := recorder.Observe(t.Context(), onceward.Operation{Kind: onceward.OpConsume, Name: "shelves", Message: m})
		end(onceward.Result{Outcome: onceward.OutcomeDone})
		s.db.AwaitInt(t, 1, `SELECT count(*) FROM {lag} WHERE consumer_group = 'shelves' AND done_at IS NOT NULL`)
	},
	finish: func(t *testing.T, s site) {
		all := must(lag.NewTable(s.db.Store).Timings(t.Context(), "timed"))
		require.NotEmpty(t, all)
		assert.Equal(t, "shelves", all[len(all)-1].Group)
		assert.NotZero(t, all[len(all)-1].ProcessedAt)
	},
}
