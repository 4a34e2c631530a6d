package idempotency

import (
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/store"
)

// LeaseStore keeps the locks and answers of [Leased] operations and of
// [Middleware]. Get one from [NewLeaseStore] or from
// [github.com/onceward/onceward/idempotency/redisstore], and share it.
type LeaseStore idempotencydb.Store

// NewLeaseStore returns a store in db, with db's logger, observer and limits.
// No connection is held while work runs.
func NewLeaseStore[Tx any](db *store.DB[Tx]) (*LeaseStore, error) {
	if db == nil {
		return nil, errNilDB
	}
	core := (*storage.DB[Tx])(db).Core()
	return (*LeaseStore)(idempotencydb.NewStore(idempotencydb.New(core), core.Hooks, core.Limits)), nil
}
