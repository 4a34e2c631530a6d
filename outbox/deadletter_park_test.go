package outbox_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

func TestDeadLettersPark(t *testing.T) {
	// inFlight parks "a", with "b" behind it, during its second try. That try ends
	// with what is sent on result, and a third would succeed.
	inFlight := func(t *testing.T, db *testdb.DB) (letters *outbox.DeadLetters, got *sink, result chan<- error, stop func()) {
		t.Helper()
		var tries atomic.Int32
		began, ended := make(chan struct{}), make(chan error, 1)
		got = newSink(func(ctx context.Context, m onceward.Message) error {
			if m.ID != "a" {
				return nil
			}
			switch tries.Add(1) {
			case 1:
				return onceward.Unavailable(errRejected)
			case 2:
				close(began)
				select {
				case err := <-ended:
					return err
				case <-ctx.Done():
					return ctx.Err()
				}
			}
			return nil
		})
		enqueue(t, db, message("a", "k"), message("b", "k"))
		stop = startRelay(t, db.Reopen(t, quiet), got, outbox.RelayConfig{Backoff: quickly, PublishTimeout: time.Hour})
		testdb.Receive(t, began)
		letters = outbox.NewDeadLetters(db.Store)
		require.NoError(t, letters.Park(t.Context(), "a"))
		return letters, got, ended, stop
	}
	again := onceward.RetryAfter(0, context.Canceled)

	runScenarios(t, []scenario{
		{name: "a try that fails afterwards leaves it parked, ahead of its key", test: func(t *testing.T, db *testdb.DB) {
			letters, got, result, stop := inFlight(t, db)
			result <- again
			stop() // which settles the try
			startRelay(t, db, got, outbox.RelayConfig{})
			enqueue(t, db, message("other", "other"))
			got.await(t, 1)

			letter, err := letters.Get(t.Context(), "a")
			require.NoError(t, err)
			assert.Equal(t, "rejected", letter.Error)
			require.ErrorIs(t, letters.Park(t.Context(), "a"), onceward.ErrNotFound)
			require.NoError(t, letters.Replay(t.Context(), "a"))
			assert.Equal(t, []string{"other", "a", "b"}, idsOf(got.await(t, 3)))
		}},
		{name: "a try that succeeds afterwards takes the dead letter away", test: func(t *testing.T, db *testdb.DB) {
			_, got, result, _ := inFlight(t, db)
			result <- nil
			assert.Equal(t, []string{"a", "b"}, idsOf(got.await(t, 2)))
			awaitEmpty(t, db)
		}},
		{name: "a discard during the try lets the key go on once the try has failed", test: func(t *testing.T, db *testdb.DB) {
			letters, got, result, _ := inFlight(t, db)
			require.NoError(t, letters.Discard(t.Context(), "a"))
			result <- again
			awaitEmpty(t, db)
			assert.Equal(t, []string{"b"}, idsOf(got.await(t, 1)))
		}},
		{name: "a delayed message blocks nothing, and a replay sends it at once", test: func(t *testing.T, db *testdb.DB) {
			require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				_, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, time.Hour, message("later", "k"))
				return err
			}))
			enqueue(t, db, message("pending", "k"))
			letters, got := outbox.NewDeadLetters(db.Store), newSink(nil)
			require.NoError(t, letters.Park(t.Context(), "later"))
			require.ErrorIs(t, letters.Park(t.Context(), "pending"), onceward.ErrNotFound)
			require.ErrorIs(t, letters.Park(t.Context(), ""), onceward.ErrInvalid)
			startRelay(t, db, got, outbox.RelayConfig{})
			got.await(t, 1)

			letter, err := letters.Get(t.Context(), "later")
			require.NoError(t, err)
			assert.Contains(t, letter.Error, "while it was delayed")
			assert.NotZero(t, letter.ParkedAt)
			require.NoError(t, letters.Replay(t.Context(), "later"))
			assert.Equal(t, []string{"pending", "later"}, idsOf(got.await(t, 2)))
		}},
	})
}
