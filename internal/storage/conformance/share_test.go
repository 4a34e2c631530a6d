package conformance

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func nothing(context.Context, testdb.Tx) error { return nil }

// hang begins n transactions that ignore ctx, and returns once one is open.
func hang(ctx context.Context, t *testing.T, db *testdb.DB, n int) {
	open, finish := make(chan struct{}, n), make(chan struct{})
	var all sync.WaitGroup
	t.Cleanup(func() {
		close(finish)
		all.Wait()
	})
	for range n {
		all.Go(func() {
			_ = db.Store.InTx(ctx, func(context.Context, testdb.Tx) error {
				open <- struct{}{}
				<-finish
				return nil
			})
		})
	}
	testdb.Receive(t, open)
}

func TestSharingConnections(t *testing.T) {
	t.Parallel()
	pairs := []testdb.Backend{sized(testdb.Pgx, 2), sized(testdb.SQL, 2)}
	for _, tt := range []struct {
		name string
		on   []testdb.Backend
		test func(ctx context.Context, t *testing.T, db *testdb.DB)
	}{
		{"one class leaves a connection for another, and for a request", pairs, func(ctx context.Context, t *testing.T, db *testdb.DB) {
			hang(storage.WithShare(ctx, "slow"), t, db, 4)
			brief, cancel := context.WithTimeout(storage.WithShare(ctx, "slow"), 50*time.Millisecond)
			defer cancel()
			err := db.Store.InTx(brief, nothing)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			require.ErrorIs(t, err, onceward.ErrUnavailable)
			require.NoError(t, db.Store.InTx(storage.WithShare(ctx, "other"), nothing))
			require.NoError(t, db.Store.InTx(ctx, nothing))
		}},
		{"a transaction inside another does not wait for it", pairs, func(ctx context.Context, t *testing.T, db *testdb.DB) {
			require.NoError(t, db.Store.InTx(storage.WithShare(ctx, "class"), func(ctx context.Context, _ testdb.Tx) error {
				return db.Store.InTx(ctx, nothing)
			}))
		}},
		{"a place is free as soon as its connection is", []testdb.Backend{sized(testdb.SQL, 2), testdb.SQLite}, func(ctx context.Context, t *testing.T, db *testdb.DB) {
			ctx = storage.WithShare(ctx, "class")
			hung, cancel := context.WithCancel(ctx)
			hang(hung, t, db, 1)
			cancel()
			require.NoError(t, db.Store.InTx(ctx, nothing))
		}},
		{"a spare is no place", pairs, func(ctx context.Context, t *testing.T, db *testdb.DB) {
			db.Occupy(t)
			require.NoError(t, db.Core().Run(ctx))
			assert.Equal(t, 2, (*storage.DB[testdb.Tx])(db.Store).Driver().Capacity().Size)
		}},
	} {
		for _, b := range tt.on {
			t.Run(tt.name+"/"+b.Name, func(t *testing.T) {
				t.Parallel()
				ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
				defer cancel()
				tt.test(ctx, t, testdb.Empty(t, b))
			})
		}
	}
}
