package lag

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/work/loop"
)

// Config holds the settings of a [Recorder]. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// Retention is how long a message's timings are kept. The default is 30 days.
	Retention time.Duration

	// FlushInterval is the longest that a report waits to be written. The
	// default is 250 ms.
	FlushInterval time.Duration

	// MaxBuffered is the most reports that wait. Any more are dropped, and the
	// loss is logged. The default is 100,000.
	MaxBuffered int
}

// Recorder is a [onceward.Observer] that notes what relays and consumers do.
// Give it to the store in every process that runs one, and call [Recorder.Run].
type Recorder struct {
	cfg      Config
	full     chan struct{}
	running  sync.Mutex
	watching atomic.Int64 // operations that have begun and not ended

	mu      sync.Mutex
	reports []report
	dropped int
}

// NewRecorder returns a recorder. It needs no database until it is run, since
// the database needs its observer first.
func NewRecorder(cfg Config) (*Recorder, error) {
	err := cmp.Or(
		check.Default("Retention", &cfg.Retention, 30*24*time.Hour),
		check.Default("FlushInterval", &cfg.FlushInterval, 250*time.Millisecond),
		check.Default("MaxBuffered", &cfg.MaxBuffered, 100_000),
	)
	if err != nil {
		return nil, fmt.Errorf("lag: %w", err)
	}
	return &Recorder{cfg: cfg, full: make(chan struct{}, 1)}, nil
}

// report is one try, by a relay if its group is empty.
type report struct {
	id, group, topic, correlationID string

	created      time.Time // by the database's clock, and zero if the message does not say
	began, ended time.Time // by this process's
	outcome      onceward.Outcome
	failure      string
}

// Observe implements [onceward.Observer].
func (r *Recorder) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if op.Kind != onceward.OpPublish && op.Kind != onceward.OpConsume {
		return ctx, func(onceward.Result) {}
	}
	m := &op.Message
	try := &report{id: m.ID, topic: m.Topic, correlationID: m.Origin.CorrelationID, created: m.CreatedAt, began: time.Now()}
	if op.Kind == onceward.OpConsume {
		try.group = op.Name
	}
	r.watching.Add(1)
	return ctx, func(result onceward.Result) {
		if try.ended, try.outcome = time.Now(), result.Outcome; result.Err != nil {
			try.failure = check.Storable(result.Err.Error(), longestError)
		}
		r.add(*try)
		r.watching.Add(-1)
	}
}

const longestError = 1 << 10

func (r *Recorder) add(try report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.reports) == r.cfg.MaxBuffered {
		r.dropped++
		return
	}
	if r.reports = append(r.reports, try); len(r.reports) == min(batchReports, r.cfg.MaxBuffered/2) {
		loop.Signal(r.full)
	}
}

// next forgets the reports that have been written, and returns the next batch.
func (r *Recorder) next(written int) (batch []report, dropped int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.reports[:written])
	r.reports, dropped, r.dropped = r.reports[written:], r.dropped, 0
	return r.reports[:min(len(r.reports), batchReports)], dropped
}

const (
	batchReports = 2000

	// shutdownTimeout is how long workers get to finish by default.
	shutdownTimeout = 5 * time.Second

	// writeTimeout gets the recorder off a connection that has gone silent.
	writeTimeout = 15 * time.Second
)

// Run writes reports to table and prunes it, until ctx ends. It then waits a
// few seconds at most for the tries under way, writes what is left and returns
// nil. It outlasts outages, and returns an error only if the tables are missing
// or from an incompatible release, or r is running already.
func (r *Recorder) Run(ctx context.Context, table *Table) error {
	if table == nil {
		return check.Invalid("lag: the table is nil")
	}
	if !r.running.TryLock() {
		return check.Invalid("lag: the recorder is running already")
	}
	defer r.running.Unlock()
	core := table.core
	if err := migrate.Check(ctx, core); err != nil {
		return fmt.Errorf("lag: %w", err)
	}
	var pruning sync.WaitGroup
	defer pruning.Wait()
	prune := func(ctx context.Context) (int64, error) { return table.rows.Prune(ctx, r.cfg.Retention) }
	pruning.Go(func() { core.KeepPruning(ctx, "lag: pruning", prune) })

	// Both count from the end of ctx, so the wait leaves time for the last write.
	waiting, stopWaiting := loop.Grace(ctx, shutdownTimeout)
	defer stopWaiting()
	lasting, cancel := loop.Grace(ctx, shutdownTimeout+time.Second)
	defer cancel()
	loop.Every(ctx, r.cfg.FlushInterval, r.full, core.Log, "lag: writing reports", func(context.Context) (bool, error) {
		return false, r.flush(lasting, table)
	})
	for r.watching.Load() > 0 && waiting.Err() == nil {
		loop.Sleep(waiting, 10*time.Millisecond)
	}
	if err := r.flush(lasting, table); err != nil {
		core.Log.WarnContext(ctx, "lag: the last reports were not written", "error", err)
	}
	return nil
}

// flush writes the waiting reports. Those that it cannot write go on waiting.
func (r *Recorder) flush(ctx context.Context, table *Table) error {
	for written := 0; ; {
		batch, dropped := r.next(written)
		if dropped > 0 {
			table.core.Log.WarnContext(ctx, "lag: reports came faster than they could be written, and some were dropped", "count", dropped)
		}
		// After a short batch, what has come since can wait for the next flush.
		if len(batch) == 0 || written > 0 && written < batchReports {
			return nil
		}
		try, cancel := context.WithTimeout(ctx, writeTimeout)
		err := table.write(try, batch)
		cancel()
		if err != nil {
			return err
		}
		written = len(batch)
	}
}
