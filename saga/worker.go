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
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/store"
)

// WorkerConfig holds the settings of a [Worker]. The zero WorkerConfig is fit
// for production.
type WorkerConfig struct {
	_ compat.Settings

	// Concurrency is the most instances that run at once. Where the worker has
	// several kinds, one may have all but an eighth of them, and never all of two
	// or more, so that one which hangs leaves room. The default is 256.
	Concurrency int

	// LeaseTime is how long an instance waits for a worker that died. The
	// default is 5 s.
	LeaseTime time.Duration

	// PollInterval is how often an idle worker looks for work that it was not
	// woken for. The default is 250 ms.
	PollInterval time.Duration

	// ShutdownTimeout is how long actions may go on after Run's context ends.
	// One that then ignores its own for a second is abandoned. The default is 5 s.
	ShutdownTimeout time.Duration
}

// Worker runs the sagas and processes that are defined on it, whichever process
// started them, and leaves other kinds alone. Run any number. A program that
// only starts sagas needs a Worker to define them on, but need not run it.
type Worker[Tx any] struct {
	db        *storage.DB[Tx]
	scheduler *scheduler
}

// scheduler is the part of a worker that needs no transaction type.
type scheduler struct {
	core        *storage.Core
	table       sagadb.Table
	cfg         WorkerConfig
	groupCommit *groupCommit
	wake        chan struct{} // something here has changed what is due
	waiters     waiters
	deliveries  loop.Round

	mu      sync.Mutex
	kinds   []*kind
	queues  map[string][]*queue // by name
	session *session            // nil unless Run is running
	busy    int
}

// queue is one sort of due work: a kind's instances, its branches or its time-outs.
type queue struct {
	kind *kind
	name string // in the column kind

	// next picks the time when it is due.
	next func(sagadb.Due) time.Time

	// claim takes up at most n that are due, and returns a task for each. If delivers
	// is set, it first passes on so many pieces of news.
	claim    func(ctx context.Context, n, news int) ([]func(*session), error)
	delivers bool
	claims   loop.Round
}

// kind is a definition's share of a worker's slots.
type kind struct {
	// maintain, if set, runs for as long as the worker does.
	maintain func(context.Context) error

	limit int // of busy, or zero

	// scheduler.mu guards these.
	busy    int
	behind  bool // it had work due at the last look
	starved bool // which was left for want of a slot
}

// session is one call of Run.
type session struct {
	open    context.Context // ends when no more actions may begin
	working context.Context // ends when those under way must stop
	tasks   *loop.Tasks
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
	table := sagadb.New(e.Core())
	return &Worker[Tx]{db: e, scheduler: &scheduler{
		core: e.Core(), table: table, cfg: cfg, groupCommit: &groupCommit{core: e.Core(), table: table},
		wake: make(chan struct{}, 1), queues: map[string][]*queue{},
	}}, nil
}

// define adds a definition's queues. The first has the name of its kind.
func (sc *scheduler) define(queues ...*queue) error {
	return sc.configure(func() error {
		if _, taken := sc.queues[queues[0].name]; taken {
			return check.Invalid("this worker already has the kind")
		}
		for _, q := range queues {
			if sc.queues[q.name] = append(sc.queues[q.name], q); !slices.Contains(sc.kinds, q.kind) {
				sc.kinds = append(sc.kinds, q.kind)
			}
		}
		return nil
	})
}

// configure makes a change that a running worker could not take.
func (sc *scheduler) configure(change func() error) error {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if sc.session != nil {
		return check.Invalid("the worker is running: define every kind before Run")
	}
	return change()
}

// Run runs instances, fires time-outs and prunes what has expired, until ctx
// ends. It then lets the actions under way finish, saves their progress for
// another worker and returns nil. It outlasts outages, and returns an error
// only if the tables are missing or from an incompatible release.
func (w *Worker[Tx]) Run(ctx context.Context) error {
	if err := w.scheduler.run(ctx); err != nil {
		return fmt.Errorf("saga: %w", err)
	}
	return nil
}

func (sc *scheduler) run(ctx context.Context) error {
	if err := migrate.Check(ctx, sc.core); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	working, cancel := loop.Grace(ctx, sc.cfg.ShutdownTimeout)
	defer cancel()

	sc.mu.Lock()
	if sc.session != nil {
		sc.mu.Unlock()
		return check.Invalid("the worker is already running")
	}
	working, tasks := loop.NewTasks(working)
	sc.session = &session{open: ctx, working: working, tasks: tasks}
	names := slices.Sorted(maps.Keys(sc.queues))
	sc.mu.Unlock()

	var upkeep sync.WaitGroup
	failures := make([]error, len(sc.kinds))
	for i, k := range sc.kinds {
		if maintain := k.maintain; maintain != nil {
			upkeep.Go(func() {
				failures[i] = maintain(ctx)
				fail(failures[i])
			})
		}
	}
	upkeep.Go(func() { sc.core.KeepPruning(ctx, "saga: pruning", sc.table.Prune) })
	sc.dispatch(ctx, names)
	upkeep.Wait()

	sc.mu.Lock()
	sc.session = nil
	sc.mu.Unlock()
	if abandoned := tasks.Wait(working); abandoned > 0 {
		sc.core.Log.ErrorContext(ctx, "saga: actions that ignore their context were abandoned, and will be repeated", "count", abandoned)
	}
	return errors.Join(failures...)
}
