package idempotency_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestLeasedWorkRunsOnceBehindPgBouncer(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		at, cfg := sqlPlace(t, db, true), idempotency.Config{Wait: testdb.Patience}
		processes := []doFunc{at.start().operation(t, "op", cfg), at.start().operation(t, "op", cfg)}
		_, err := processes[0](t.Context(), request("0"), returning("", errDeclined))
		require.ErrorIs(t, err, errDeclined)

		const keys, copies = 2, 4
		var runs atomic.Int32
		together(keys*copies, func(i int) {
			key := fmt.Sprint(i / copies)
			res, err := processes[i%2](t.Context(), request(key), func(context.Context) (string, error) {
				runs.Add(1)
				return key, nil
			})
			if assert.NoError(t, err) {
				assert.Equal(t, key, res.Value)
			}
		})
		assert.EqualValues(t, keys, runs.Load())
	}, testdb.PgxBouncer, testdb.SQLBouncer)
}
