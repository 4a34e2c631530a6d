package idempotencydb

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Prune deletes every expired record, and returns how many went.
func (t *Table) Prune(ctx context.Context) (int64, error) {
	return t.core.Prune(ctx, t.dialect.pruneSQL())
}

// A sweep deletes more than was written since the last, so a backlog shrinks.
const (
	sweepEvery    = 100 // records written
	sweepInterval = time.Minute
	sweepBatch    = 300
	sweepTimeout  = time.Second
)

// sweepSchedule has the requests that write records delete the expired ones, which
// needs no goroutine that a program could forget to start.
type sweepSchedule struct {
	mu      sync.Mutex
	written int
	last    time.Time
}

// due counts a written record, and reports whether its writer should sweep.
func (s *sweepSchedule) due() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.written++; s.written < sweepEvery && time.Since(s.last) < sweepInterval {
		return false
	}
	s.written, s.last = 0, time.Now()
	return true
}

// Sweep implements Backend. The caller must hold no connection.
func (t *Table) Sweep(ctx context.Context) {
	if t.sweeps.due() {
		ctx, cancel := context.WithTimeout(ctx, sweepTimeout)
		defer cancel()
		t.reportSweep(ctx, t.core.RunIndexed(ctx, driver.SQL(t.dialect.pruneSQL(), sweepBatch)))
	}
}

// SweepIn is Sweep in the user's transaction: asking for a second connection while
// it holds one could deadlock a small pool.
func (t *Table) SweepIn(ctx context.Context, exec storage.Exec) {
	if !t.sweeps.due() {
		return
	}
	err := exec(ctx, beforeWork.set())
	if err == nil {
		if err = exec(ctx, driver.SQL(t.dialect.pruneSQL(), sweepBatch), beforeWork.release()); err != nil {
			err = errors.Join(err, beforeWork.undo(ctx, exec))
		}
	}
	t.reportSweep(ctx, err)
}

func (t *Table) reportSweep(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil && !t.core.IsConflict(err) {
		t.core.Log.WarnContext(ctx, "idempotency: pruning failed, and will be tried again", "error", err)
	}
}
