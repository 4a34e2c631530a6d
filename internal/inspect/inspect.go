// Package inspect is what an operator can ask of a database: traces, lists and
// pruning. The command and the console share it.
//
// Its strings come from users and their messages. Show them only as text.
package inspect

import (
	"context"

	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// Inspector is a database, apart from its transaction type. It is safe for concurrent use.
type Inspector struct {
	Core        *storage.Core
	DeadLetters DeadLetters
	Sagas       *saga.Instances
	Lag         *lag.Table
	Status      func(context.Context) (observe.Status, error)

	pruneRequests func(context.Context) (int64, error)
	pruneSagas    func(context.Context) (saga.Pruned, error)
}

// New returns the inspector for db.
func New[Tx any](db *store.DB[Tx]) *Inspector {
	core := (*storage.DB[Tx])(db).Core()
	return &Inspector{
		Core:        core,
		DeadLetters: DeadLetters{core, outbox.NewDeadLetters(db), dedup.NewDeadLetters(db)},
		Sagas:       saga.NewInstances(db),
		Lag:         lag.NewTable(db),
		Status:      func(ctx context.Context) (observe.Status, error) { return observe.ReadStatus(ctx, db) },

		pruneRequests: func(ctx context.Context) (int64, error) { return idempotency.Prune(ctx, db) },
		pruneSagas:    func(ctx context.Context) (saga.Pruned, error) { return saga.Prune(ctx, db) },
	}
}
