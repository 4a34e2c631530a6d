package lag

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/check"
)

// Prune deletes, in small batches, the timings of messages older than
// retention, and returns how many rows went. [Recorder.Run] does this as it
// goes, so it is needed only where no recorder runs.
func (t *Table) Prune(ctx context.Context, retention time.Duration) (int64, error) {
	if retention <= 0 {
		return 0, check.Invalid("lag: the retention is %v, and must be positive", retention)
	}
	n, err := t.rows.Prune(ctx, retention)
	if err != nil {
		return n, fmt.Errorf("lag: prune: %w", err)
	}
	return n, nil
}
