package idempotency

import (
	"context"
	"time"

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
	return (*LeaseStore)(idempotencydb.NewStore(&sqlLeases{sweeper{core: core}}, core.Hooks, core.Limits)), nil
}

// sqlLeases implements idempotencydb.Backend.
type sqlLeases struct{ sweeper }

func (s *sqlLeases) Claim(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (idempotencydb.Record, error) {
	for {
		// Reading first keeps replays from writing, and from queueing on the row.
		var found lookup
		err := s.core.Query(ctx, found.read(r.ID))
		if err != nil || found.live {
			return found.Record, err
		}
		if won, err := s.change(ctx, write(claimSQL, r, ttl)); err != nil || won {
			return r, err
		}
	}
}

func (s *sqlLeases) Renew(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (bool, error) {
	return s.change(ctx, storage.Statement{SQL: renewSQL, Args: []any{r.Key, r.Scope, r.Operation, r.Owner, ttl.Microseconds()}})
}

func (s *sqlLeases) Complete(ctx context.Context, r idempotencydb.Record, ttl time.Duration) (bool, error) {
	return s.change(ctx, write(completeSQL, r, ttl))
}

func (s *sqlLeases) Release(ctx context.Context, r idempotencydb.Record) error {
	_, err := s.change(ctx, storage.Statement{SQL: releaseSQL, Args: []any{r.Key, r.Scope, r.Operation, r.Owner}})
	return err
}

// change commits stmt, and reports whether it changed a row.
func (s *sqlLeases) change(ctx context.Context, stmt storage.Statement) (bool, error) {
	var n int64
	stmt.Affected = &n
	err := s.core.Run(ctx, stmt)
	return err == nil && n > 0, err
}
