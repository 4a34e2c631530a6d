package saga

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/store"
)

// wakeSubject is what workers watch.
const wakeSubject = "saga"

// WorkerConfig holds the settings of a [Worker]. The zero WorkerConfig is fit
// for production.
type WorkerConfig struct {
	_ compat.Settings

	// Concurrency is the most instances that run at once. The default is 256.
	Concurrency int

	// LeaseTime is how long an instance waits for a worker that died. The
	// default is 5 s.
	LeaseTime time.Duration

	// PollInterval is how often an idle worker looks for work that it was not
	// woken for. The default is 250 ms.
	PollInterval time.Duration

	// ShutdownTimeout is how long actions may go on after Run's context ends.
	// The default is 5 s.
	ShutdownTimeout time.Duration
}

// Worker runs the sagas and processes that are defined on it, whichever process
// started them, and leaves other kinds alone. Run any number. A program that
// only starts sagas needs a Worker to define them on, but need not run it.
type Worker[Tx any] struct {
	db   *storage.DB[Tx]
	crew *crew
}

// crew is the part of a worker that needs no transaction type.
type crew struct {
	core    *storage.Core
	sql     *dialect
	cfg     WorkerConfig
	journal *journal
	nudge   chan struct{} // something here has changed what is due
	tasks   sync.WaitGroup

	mu      sync.Mutex
	kinds   map[string]kind
	shift   *shift // nil unless Run is running
	busy    int
	starved bool // work was left for want of a slot
}

// kind is a definition, as a worker sees it.
type kind struct {
	// claim takes up at most n due instances or time-outs, and returns a task
	// for each.
	claim func(ctx context.Context, n int) ([]func(*shift), error)

	// timeouts says that it is those, and not instances, that fall due.
	timeouts bool

	// attend, if set, runs for as long as the worker does.
	attend func(context.Context) error
}

// shift is one call of Run.
type shift struct {
	open    context.Context // ends when no more actions may begin
	working context.Context // ends when those under way must stop
}

// NewWorker returns a worker on db. Define sagas on it with [New] and
// [NewProcess], and then call [Worker.Run].
func NewWorker[Tx any](db *store.DB[Tx], cfg WorkerConfig) (*Worker[Tx], error) {
	if db == nil {
		return nil, check.Invalid("saga: the database is nil")
	}
	err := cmp.Or(
		check.Default("Concurrency", &cfg.Concurrency, 256),
		check.Default("LeaseTime", &cfg.LeaseTime, 5*time.Second),
		check.Default("PollInterval", &cfg.PollInterval, 250*time.Millisecond),
		check.Default("ShutdownTimeout", &cfg.ShutdownTimeout, 5*time.Second),
	)
	if err != nil {
		return nil, fmt.Errorf("saga: %w", err)
	}
	e := (*storage.DB[Tx])(db)
	core, sql := e.Core(), dialects[e.Core().Dialect]
	return &Worker[Tx]{db: e, crew: &crew{
		core: core, sql: sql, cfg: cfg, journal: &journal{core: core, sql: sql},
		nudge: make(chan struct{}, 1), kinds: map[string]kind{},
	}}, nil
}

func (c *crew) define(name string, k kind) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, taken := c.kinds[name]; taken {
		return check.Invalid("this worker already has the kind")
	}
	if c.shift != nil {
		return check.Invalid("the worker is running: define every kind before Run")
	}
	c.kinds[name] = k
	return nil
}

// Run runs instances, fires time-outs and prunes what has expired, until ctx
// ends. It then lets the actions under way finish, saves their progress for
// another worker and returns nil. It outlasts outages, and returns an error
// only if the tables are missing or from an incompatible release.
func (w *Worker[Tx]) Run(ctx context.Context) error {
	if err := w.crew.run(ctx); err != nil {
		return fmt.Errorf("saga: %w", err)
	}
	return nil
}

func (c *crew) run(ctx context.Context) error {
	if err := migrate.Check(ctx, c.core); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	working, cancel := loop.Grace(ctx, c.cfg.ShutdownTimeout)
	defer cancel()

	c.mu.Lock()
	if c.shift != nil {
		c.mu.Unlock()
		return check.Invalid("the worker is already running")
	}
	c.shift = &shift{open: ctx, working: working}
	names := slices.Sorted(maps.Keys(c.kinds))
	c.mu.Unlock()

	var upkeep sync.WaitGroup
	failures := make([]error, len(names))
	for i, name := range names {
		if attend := c.kinds[name].attend; attend != nil {
			upkeep.Go(func() {
				failures[i] = attend(ctx)
				fail(failures[i])
			})
		}
	}
	upkeep.Go(func() { c.core.KeepPruning(ctx, "saga: pruning", c.sql.prune) })
	c.dispatch(ctx, names)
	upkeep.Wait()

	c.mu.Lock()
	c.shift = nil
	c.mu.Unlock()
	c.tasks.Wait()
	return errors.Join(failures...)
}

// reserve takes up to n slots while leaving spare, each to be passed to spend or to free.
func (c *crew) reserve(n, spare int) (*shift, int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.shift == nil || c.shift.open.Err() != nil {
		return nil, 0
	}
	n = max(0, min(n, c.cfg.Concurrency-spare-c.busy))
	c.busy += n
	c.tasks.Add(n)
	return c.shift, n
}

func (c *crew) spend(s *shift, task func(*shift)) {
	go func() {
		defer c.free(1)
		task(s)
	}()
}

func (c *crew) free(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.busy -= n
	c.tasks.Add(-n)
	if c.starved && n > 0 {
		c.starved = false
		loop.Signal(c.nudge)
	}
}
