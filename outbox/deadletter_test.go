package outbox_test

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

func TestDeadLetters(t *testing.T) {
	// park leaves "a" parked, with "b" behind it, until fixed is set.
	park := func(t *testing.T, db *testdb.DB, cfg outbox.RelayConfig) (got *sink, fixed *atomic.Bool) {
		t.Helper()
		fixed = new(atomic.Bool)
		got = newSink(func(_ context.Context, m onceward.Message) error {
			if m.ID == "a" && !fixed.Load() {
				return errors.New("no \x00 way \xff")
			}
			return nil
		})
		a := onceward.Message{ID: "a", Topic: "test", Key: "k", Headers: map[string]string{"h": "v"}, Payload: []byte("body")}
		enqueue(t, db, a, message("b", "k"))
		cfg.MaxAttempts, cfg.Backoff = 3, quickly
		startRelay(t, db, got, cfg)
		awaitParked(t, db, 1)
		// By the time this is gone, the relay has read past b.
		enqueue(t, db, message("other", "other"))
		db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox} WHERE id = 'other'`)
		return got, fixed
	}

	runScenarios(t, []scenario{
		{name: "a parked message is kept whole, and a replay sends it ahead of its key", on: testdb.EachSetting, test: func(t *testing.T, db *testdb.DB) {
			got, fixed := park(t, db, outbox.RelayConfig{})
			letters := outbox.NewDeadLetters(db.Reopen(t, quiet).Store)
			letter, err := letters.Get(t.Context(), "a")
			require.NoError(t, err)
			assert.Equal(t, 3, letter.Attempts)
			assert.Equal(t, "no \uFFFD way \uFFFD", letter.Error)
			assert.Equal(t, "body", string(letter.Message.Payload))
			assert.Equal(t, map[string]string{"h": "v"}, letter.Message.Headers)
			assert.WithinDuration(t, time.Now(), letter.ParkedAt, time.Hour)
			list, next, err := letters.List(t.Context(), onceward.Page{})
			require.NoError(t, err)
			assert.Equal(t, []onceward.DeadLetter{letter}, list)
			assert.Empty(t, next)

			fixed.Store(true)
			require.NoError(t, letters.Replay(t.Context(), "a"))
			enqueue(t, db, message("c", "k"))
			assert.Equal(t, []string{"other", "a", "b", "c"}, idsOf(got.await(t, 4)))
			awaitEmpty(t, db)
			require.ErrorIs(t, letters.Replay(t.Context(), "a"), onceward.ErrNotFound)
		}},
		{name: "a discard lets the key go on, in order", on: testdb.EachSetting, test: func(t *testing.T, db *testdb.DB) {
			got, _ := park(t, db, outbox.RelayConfig{})
			letters := outbox.NewDeadLetters(db.Store)
			require.NoError(t, letters.Discard(t.Context(), "a"))
			_, err := letters.Get(t.Context(), "a")
			require.ErrorIs(t, err, onceward.ErrNotFound)
			enqueue(t, db, message("c", "k"))
			assert.Equal(t, []string{"other", "b", "c"}, idsOf(got.await(t, 3)))
			awaitEmpty(t, db)
		}},
		{name: "with ReleaseParkedKeys the key goes on at once", test: func(t *testing.T, db *testdb.DB) {
			got, fixed := park(t, db, outbox.RelayConfig{ReleaseParkedKeys: true})
			got.await(t, 2)
			fixed.Store(true)
			require.NoError(t, outbox.NewDeadLetters(db.Store).Replay(t.Context(), "a"))
			assert.Equal(t, []string{"b", "a"}, firstByKey(got.await(t, 3))["k"])
		}},
		{name: "a panic or an exit is a rejection, Permanent parks at once, and lists are paged", test: func(t *testing.T, db *testdb.DB) {
			sent := spread("m", 5, 5)
			enqueue(t, db, sent...)
			startRelay(t, db.Reopen(t, quiet), onceward.Handler(func(_ context.Context, m onceward.Message) error {
				if m.ID == "m0" {
					panic("oh no")
				}
				if m.ID == "m1" {
					runtime.Goexit()
				}
				return onceward.Permanent(errRejected)
			}), outbox.RelayConfig{MaxAttempts: 2, Backoff: quickly})
			awaitParked(t, db, len(sent))

			letters := outbox.NewDeadLetters(db.Store)
			var all []onceward.DeadLetter
			for page := (onceward.Page{Limit: 2}); len(all) == 0 || page.After != ""; {
				list, next, err := letters.List(t.Context(), page)
				require.NoError(t, err)
				require.Len(t, list, min(2, len(sent)-len(all)))
				all, page.After = append(all, list...), next
			}
			require.Len(t, all, len(sent))
			assert.Contains(t, all[0].Error, "panic: oh no")
			assert.Contains(t, all[1].Error, "ended its goroutine")
			assert.Equal(t, 2, all[0].Attempts)
			assert.Equal(t, 1, all[4].Attempts)
			assert.Equal(t, "m4", all[4].Message.ID)

			_, _, err := letters.List(t.Context(), onceward.Page{After: "x"})
			require.ErrorIs(t, err, onceward.ErrInvalid)
		}},
	})
}
