package dedup

import (
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/store"
)

// LeaseStore keeps the marks and dead letters of leased consumers. Get one from
// [NewLeaseStore] or from [github.com/onceward/onceward/dedup/redisstore], and
// share it between groups.
type LeaseStore dedupdb.Store

// NewLeaseStore returns a store in db, with db's logger, observer and limits.
// No connection is held while a handler runs.
func NewLeaseStore[Tx any](db *store.DB[Tx]) (*LeaseStore, error) {
	if db == nil {
		return nil, errNilDB
	}
	return (*LeaseStore)(dedupdb.NewTableStore((*storage.DB[Tx])(db).Core())), nil
}

// DeadLetters returns the messages that are parked in s.
func (s *LeaseStore) DeadLetters() *DeadLetters {
	backend, _, _ := (*dedupdb.Store)(s).Parts()
	return &DeadLetters{backend}
}
