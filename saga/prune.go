package saga

import (
	"context"
	"fmt"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/store"
)

// Pruned counts what [Prune] deleted.
type Pruned struct {
	_ compat.Keyed

	Instances int64
	Barriers  int64
}

// Prune deletes, in small batches, the instances that have ended and outlived
// their retention, and the barriers' expired rows. [Worker.Run] and
// [Barrier.Run] do this as they go, so it is needed only where they do not run.
func Prune[Tx any](ctx context.Context, db *store.DB[Tx]) (p Pruned, err error) {
	if db == nil {
		return p, check.Invalid("saga: the database is nil")
	}
	core := (*storage.DB[Tx])(db).Core()
	if p.Instances, err = sagadb.New(core).Prune(ctx); err == nil {
		p.Barriers, err = barrierdb.New(core).Prune(ctx)
	}
	if err != nil {
		err = fmt.Errorf("saga: prune: %w", err)
	}
	return p, err
}
