package inspect_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

func TestPruneDeletesOnlyWhatHasExpired(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const day = 24 * time.Hour
		ctx := t.Context()
		brokenshop.Open(t, db).Order(t, "k1")
		db.Exec(t, `INSERT INTO {lag} (created_at, took, id, consumer_group, topic, correlation_id, error) VALUES ({now}, 0, 'm', '', 't', 'c', '')`)
		d := inspect.New(db.Reopen(t, store.Config{}).Store) // the shop's own clock stays behind
		require.NoError(t, d.Sagas.Cancel(ctx, testdb.Column[string](t, db, `SELECT id FROM {sagas} WHERE kind = 'watch'`)[0]))
		prune := func(lagRetention time.Duration) inspect.Pruned {
			pruned, err := d.Prune(ctx, lagRetention, func(string) {})
			require.NoError(t, err)
			return pruned
		}

		assert.Zero(t, prune(day))
		d.Core.Advance(100 * day)
		assert.Equal(t, inspect.Pruned{Requests: 1, Marks: 2, Sagas: 1, Barriers: 1}, prune(0))
		assert.Zero(t, prune(101*day))
		assert.Equal(t, inspect.Pruned{Timings: 1}, prune(99*day))
		_, lines := trace(t, db, "for-k1")
		assert.Subset(t, lines, []string{wholeOrder[2], wholeOrder[3], wholeOrder[5], wholeOrder[7]}, "what waits is kept")

		_, err := d.Prune(ctx, -day, nil)
		require.ErrorIs(t, err, onceward.ErrInvalid)
		_, err = d.Lag.Prune(ctx, 0)
		require.ErrorIs(t, err, onceward.ErrInvalid)
	})
}
