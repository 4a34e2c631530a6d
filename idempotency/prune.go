package idempotency

import (
	"context"
	"fmt"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/store"
)

// Prune deletes every expired record, in small batches, and returns how many
// went. Requests do this as they go, so it is needed only to clear a table that
// has stopped getting them.
func Prune[Tx any](ctx context.Context, db *store.DB[Tx]) (int64, error) {
	if db == nil {
		return 0, errNilDB
	}
	n, err := idempotencydb.New((*storage.DB[Tx])(db).Core()).Prune(ctx)
	if err != nil {
		return n, fmt.Errorf("idempotency: prune: %w", err)
	}
	return n, nil
}
