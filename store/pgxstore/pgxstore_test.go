package pgxstore_test

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
)

func TestACallbackCannotEndOrKeepItsTransaction(t *testing.T) {
	t.Parallel()
	pool, err := pgxpool.New(t.Context(), testenv.Postgres(t))
	require.NoError(t, err)
	defer pool.Close()
	db, err := pgxstore.New(pool, store.Config{})
	require.NoError(t, err)

	var kept pgx.Tx
	require.NoError(t, db.InTx(t.Context(), func(ctx context.Context, tx pgx.Tx) error {
		kept = tx
		require.ErrorContains(t, tx.Commit(ctx), "return from the callback")
		require.ErrorContains(t, tx.Rollback(ctx), "return from the callback")
		return pgx.BeginFunc(ctx, tx, func(pgx.Tx) error { return nil }) // savepoints are fine
	}))
	_, err = kept.Exec(t.Context(), "SELECT 1")
	require.ErrorIs(t, err, pgx.ErrTxClosed)
}

func TestASilentListeningConnectionIsReplaced(t *testing.T) {
	t.Parallel()
	testenv.SkipIfPooled(t, "the library does not LISTEN there")
	db := testdb.Empty(t, testdb.Pgx)
	proxy := faultproxy.New(t, db.URL)
	gaveUp := make(logSignal, 1)
	log := slog.New(slog.NewTextHandler(gaveUp, &slog.HandlerOptions{Level: slog.LevelDebug}))
	watcher := db.Via(t, proxy.URL(), store.Config{Logger: log}).Core().Watch("work")
	defer watcher.Close()
	testdb.Receive(t, watcher.C()) // it is listening

	select {
	case <-gaveUp: // on a first try that was slow
	default:
	}
	proxy.Silence()
	testdb.Receive(t, gaveUp)
	proxy.Restore()
	testdb.Receive(t, watcher.C()) // it is listening again

	// A wake that takes a second to send is dropped.
	testdb.Repeat(t, "a wake arrives", func() bool {
		db.Core().Wake(t.Context(), "work")
		select {
		case <-watcher.C():
			return true
		case <-time.After(time.Second):
			return false
		}
	})
}

// logSignal is signalled by each log record.
type logSignal chan struct{}

func (c logSignal) Write(p []byte) (int, error) {
	loop.Signal(c)
	return len(p), nil
}
