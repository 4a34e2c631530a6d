package main_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/ids"
)

func TestBackfillResumesAndKeepsExistingIDs(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		p := parts.Serve(t)
		parts.Exec(t, `
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 250)
			INSERT INTO bc_store (id, tenant_id, store_code, name, industry_type) SELECT i, 1, 'c' || i, 'old ' || i, 'TEA' FROM n`)
		internal, public := ids.NewULID(), "sto_01arz3ndektsv4rrffq69g5fav"
		parts.Exec(t, "UPDATE bc_store SET internal_id = $1, store_no = 42 WHERE id = 1", internal.Bytes())
		parts.Exec(t, "UPDATE bc_store SET is_deleted = true WHERE id = 2")
		parts.Exec(t, "UPDATE bc_store SET public_id = 'broken' WHERE id = 150")

		out, err := parts.Run(t, "backfill")
		require.Error(t, err)
		assert.Contains(t, out, "stopped after 100 stores, and can be run again: store 150")
		parts.Exec(t, "UPDATE bc_store SET public_id = $1 WHERE id = 150", public)

		var running sync.WaitGroup
		for range 2 {
			running.Go(func() {
				out, err := parts.Run(t, "backfill")
				assert.NoError(t, err, out)
			})
		}
		running.Wait()
		out, err = parts.Run(t, "backfill")
		require.NoError(t, err)
		assert.Contains(t, out, "stores backfilled: 0")

		assert.Zero(t, parts.Count(t, "bc_store WHERE internal_id IS NULL OR public_id IS NULL OR store_no IS NULL"))
		parts.AwaitCount(t, "onceward_outbox", 0)
		parts.AwaitCount(t, agreeingRows, 249)
		assert.Equal(t, 249, parts.Count(t, "bc_store_read_model"))
		assert.Equal(t, "old 150", get(t, p, "/"+public, tenant1).Field("data.storeName"))
		derived, err := ids.NewPublicID("sto", internal)
		require.NoError(t, err)
		assert.Equal(t, derived.String(), get(t, p, "/42", tenant1).Field("data.storePublicId"))
	})
}
