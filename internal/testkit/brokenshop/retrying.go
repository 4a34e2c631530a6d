package brokenshop

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// longWait outlasts any test, and any move of its clock.
const longWait = 1000 * time.Hour

// Retry has a relay try each message once, and leave it retrying for free with an error.
// Each needs a key of its own, or none. No other relay may be running.
func Retry(t testing.TB, db *testdb.DB, err error, msgs ...onceward.Message) {
	t.Helper()
	Enqueue(t, db, msgs...)
	if !errors.Is(err, onceward.ErrUnavailable) {
		err = onceward.RetryAfter(longWait, err)
	}
	relay, bad := outbox.NewRelay(db.Store, onceward.Handler(func(context.Context, onceward.Message) error { return err }),
		outbox.RelayConfig{Backoff: onceward.Backoff{Initial: longWait, Max: longWait}})
	require.NoError(t, bad)
	defer testdb.Start(t, relay.Run)()
	db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
}

// Delay commits a message that falls due after d.
func Delay(t testing.TB, db *testdb.DB, d time.Duration, m onceward.Message) {
	t.Helper()
	require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		_, err := outbox.New(db.Store).EnqueueAfter(ctx, tx, d, m)
		return err
	}))
}

// RetrySaga leaves a saga "payout" whose step "send" is retrying for free, and returns its id.
func RetrySaga(t testing.TB, db *testdb.DB, key, why string) (id string) {
	t.Helper()
	worker, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	payout, err := saga.New(worker, "payout", []saga.Step[state]{{Name: "send", Do: saga.Call(func(context.Context, string, *state) error {
		return onceward.RetryAfter(longWait, errors.New(why))
	})}}, saga.Config{})
	require.NoError(t, err)
	id, err = payout.Start(t.Context(), key, state{key})
	require.NoError(t, err)
	defer testdb.Start(t, worker.Run)()
	db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE id = $1 AND error <> ''`, id)
	return id
}
