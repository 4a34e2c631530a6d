package withsqlc_test

import (
	_ "embed"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/recipes/withsqlc"
	"github.com/onceward/onceward/store"
)

//go:embed schema.sql
var schema string

type fixture struct {
	*withsqlc.Shop
	db    *store.DB[pgx.Tx]
	count func(query string) int
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	t.Parallel()
	db, pool := oncewardtest.Pgx(t, testenv.Postgres(t), store.Config{})
	_, err := pool.Exec(t.Context(), schema+`INSERT INTO stock VALUES ('tea', 5)`)
	require.NoError(t, err)
	shop, err := withsqlc.NewShop(db)
	require.NoError(t, err)
	return fixture{shop, db, func(query string) (n int) {
		require.NoError(t, pool.QueryRow(t.Context(), query).Scan(&n))
		return n
	}}
}

func TestARefusedOrderLeavesNoRowAndNoMessage(t *testing.T) {
	f := newFixture(t)

	_, err := f.Place(t.Context(), "customer-1", "key", "tea", 6)

	require.ErrorIs(t, err, withsqlc.ErrOutOfStock)
	assert.Zero(t, f.count(`SELECT count(*) FROM orders`))
	assert.Empty(t, oncewardtest.Enqueued(t, f.db))
}

func TestARetryReplaysTheGeneratedRow(t *testing.T) {
	f := newFixture(t)

	first, err := f.Place(t.Context(), "customer-1", "key", "tea", 2)
	require.NoError(t, err)
	retry, err := f.Place(t.Context(), "customer-1", "key", "tea", 2)
	require.NoError(t, err)
	_, err = f.Place(t.Context(), "customer-1", "key", "tea", 3)
	require.ErrorIs(t, err, idempotency.ErrConflict)

	assert.True(t, retry.Replayed)
	assert.Equal(t, first.Value, retry.Value)
	assert.Equal(t, 1, f.count(`SELECT count(*) FROM orders`))
	assert.Equal(t, 3, f.count(`SELECT remaining FROM stock`))
	oncewardtest.RequireEnqueued(t, f.db, oncewardtest.Match{Topic: "order.placed", Key: first.Value.ID})
}

func TestAnOrderDeliveredTwiceShipsOnce(t *testing.T) {
	f := newFixture(t)
	shipping, err := withsqlc.NewShipping(f.db)
	require.NoError(t, err)
	relay, err := outbox.NewRelay(f.db, oncewardtest.Twice(shipping.Handle), outbox.RelayConfig{})
	require.NoError(t, err)
	oncewardtest.Run(t, relay.Run)

	_, err = f.Place(t.Context(), "customer-1", "key", "tea", 2)
	require.NoError(t, err)
	oncewardtest.AwaitDelivered(t, f.db)

	assert.Equal(t, 1, f.count(`SELECT count(*) FROM shipments`))
}
