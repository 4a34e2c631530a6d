package idempotency

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// Prune deletes every expired record, in small batches, and returns how many
// went. Requests do this as they go, so it is needed only to clear a table that
// has stopped getting them.
func Prune[Tx any](ctx context.Context, db *store.DB[Tx]) (int64, error) {
	if db == nil {
		return 0, errNilDB
	}
	core := (*storage.DB[Tx])(db).Core()
	n, err := core.Prune(ctx, pruneSQL(core))
	if err != nil {
		return n, fmt.Errorf("idempotency: prune: %w", err)
	}
	return n, nil
}

func pruneSQL(core *storage.Core) string {
	if core.Dialect == storage.Postgres {
		return prunePostgresSQL
	}
	return pruneSQLiteSQL
}

// A sweep deletes more than was written since the last, so a backlog shrinks.
const (
	sweepEvery    = 100 // records written
	sweepInterval = time.Minute
	sweepBatch    = 300
	sweepTimeout  = time.Second
)

// sweeper has the requests that write records delete the expired ones, which
// needs no goroutine that a program could forget to start.
type sweeper struct {
	core *storage.Core

	mu      sync.Mutex
	written int
	last    time.Time
}

// due counts a written record, and reports whether its writer should sweep.
func (s *sweeper) due() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.written++; s.written < sweepEvery && time.Since(s.last) < sweepInterval {
		return false
	}
	s.written, s.last = 0, time.Now()
	return true
}

func (s *sweeper) statement() storage.Statement {
	return storage.Statement{SQL: pruneSQL(s.core), Args: []any{sweepBatch}}
}

// Tidy sweeps if it is time to. The caller must hold no connection.
func (s *sweeper) Tidy(ctx context.Context) {
	if s.due() {
		ctx, cancel := context.WithTimeout(ctx, sweepTimeout)
		defer cancel()
		s.report(ctx, s.core.Run(ctx, s.core.UseIndexes(), s.statement()))
	}
}

func (s *sweeper) report(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil && s.core.Classify(err) != storage.Conflict {
		s.core.Log.WarnContext(ctx, "idempotency: pruning failed, and will be tried again", "error", err)
	}
}
