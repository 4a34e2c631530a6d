package saga

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/probation"
)

// Config holds the settings of a [Saga]. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// MaxAttempts is how many failures make the saga stuck where it cannot turn
	// back: in an undo, or past the point of no return. The default is 20.
	MaxAttempts int

	// Backoff spaces out those attempts. The default is one second, doubling to
	// five minutes.
	Backoff onceward.Backoff

	// Retention is how long an instance and its history are kept after it ends.
	// Once it is pruned, its key starts a new saga. The default is 30 days.
	Retention time.Duration

	// Concurrency is the most instances of this kind that one worker runs at once,
	// for a provider that has a limit of its own. By default only
	// [WorkerConfig.Concurrency] bounds them.
	Concurrency int
}

const defaultRetention = 30 * 24 * time.Hour

// Saga is a kind of saga made of steps, whose state has type S and is stored
// as JSON. It is safe for concurrent use.
type Saga[S, Tx any] struct {
	db        *storage.DB[Tx]
	scheduler *scheduler
	kind      string
	cfg       Config
	plan      []string
	steps     map[string]Step[S] // and branches
	shapes    map[string]sagadb.Shape
	depth     int            // of its children
	unused    *unused[S, Tx] // nil if no step awaits a signal
	judge     blame.Judge
	reminder  blame.Reminder
	slots     *kind
	share     string // its class, in what it shares with other parts
	court     probation.Court
}

// New defines a kind of saga on w. The kind is named like a step.
//
// An instance follows the list of names that it started with, so a deploy may
// add, reorder and retire steps while instances run.
func New[S, Tx any](w *Worker[Tx], kind string, steps []Step[S], cfg Config) (*Saga[S, Tx], error) {
	if w == nil {
		return nil, check.Invalid("saga: the worker is nil")
	}
	s := &Saga[S, Tx]{db: w.db, scheduler: w.scheduler, kind: kind, cfg: cfg, steps: map[string]Step[S]{}, shapes: map[string]sagadb.Shape{}}
	if err := s.define(steps); err != nil {
		return nil, fmt.Errorf("saga: define %.80q: %w", kind, err)
	}
	return s, nil
}

// Start starts the saga for key with an initial state, and returns its id once
// that is durable. The saga then goes on whatever becomes of ctx.
//
// If key already has a saga of this kind, Start returns that one's id, or
// [ErrConflict] if it began with a different state. So after any error, call
// Start again.
func (s *Saga[S, Tx]) Start(ctx context.Context, key string, state S) (id string, err error) {
	id, _, err = s.start(ctx, key, &state)
	return id, s.wrap("start", err)
}

// StartTx is [Saga.Start] in a transaction of yours: the saga exists, and runs,
// if and only if tx commits.
func (s *Saga[S, Tx]) StartTx(ctx context.Context, tx Tx, key string, state S) (id string, err error) {
	c, err := s.begin(ctx, key, &state)
	if err != nil {
		return "", s.wrap("start", err)
	}
	end := s.observeStart(ctx, c)
	defer func() { end(id, err) }()
	var r sagadb.Receipt
	if err := s.db.Exec(ctx, tx, s.scheduler.table.Insert(c, &r)); err != nil {
		return "", s.wrap("start", err)
	}
	if r.Written {
		s.scheduler.core.Wake(ctx, sagadb.Subject)
		return c.ID, nil
	}
	id, err = s.attach(ctx, c, s.db.In(tx))
	return id, s.wrap("start", err)
}

// Do is [Saga.Start] and then [Saga.Wait].
func (s *Saga[S, Tx]) Do(ctx context.Context, key string, state S) (S, error) {
	var none S
	_, here, err := s.start(ctx, key, &state)
	if err != nil {
		return none, s.wrap("start", err)
	}
	if here != nil {
		select {
		case r := <-here:
			if r.Status.Settled() {
				return s.result(&r)
			}
		case <-ctx.Done():
			return none, s.wrap("wait", ctx.Err())
		}
	}
	return s.Wait(ctx, key)
}

// Wait returns the saga's state once it is done. If it was undone, the error is
// a [*StepError], and the state is as the undos left it. If it is stuck, the
// error matches [ErrStuck] as well. If no saga has the key, Wait returns
// [onceward.ErrNotFound] at once.
//
// Any other error says nothing about the saga, which goes on: wait again.
func (s *Saga[S, Tx]) Wait(ctx context.Context, key string) (S, error) {
	var none S
	backoff := onceward.Backoff{Initial: 2 * time.Millisecond, Max: s.scheduler.cfg.PollInterval}
	name := sagaName{s.kind, key}
	settled, remove := s.scheduler.waiters.add(name)
	defer remove()
	signalled := s.scheduler.waiters.expected(name)
	for looks := 1; ; looks++ {
		if !signalled {
			r, err := s.scheduler.find(ctx, s.scheduler.core.Query, s.kind, key)
			if err != nil {
				return none, s.wrap("wait", err)
			}
			if r.Status.Settled() {
				return s.result(&r)
			}
		}
		if signalled = false; len(s.shapes) > 0 { // it is likely to be a while
			looks = max(looks, 6)
		}
		select {
		case r := <-settled:
			if r.Status.Ended() { // one that was stuck may have been resumed since
				return s.result(&r)
			}
		case <-time.After(backoff.Delay(looks)):
		case <-ctx.Done():
			return none, s.wrap("wait", ctx.Err())
		}
	}
}

// Get returns key's saga and its state as they are now, or [onceward.ErrNotFound].
func (s *Saga[S, Tx]) Get(ctx context.Context, key string) (Instance, S, error) {
	instance, state, err := getByKey[S](ctx, s.scheduler.core, s.kind, key)
	return instance, state, s.wrap("get", err)
}

func (s *Saga[S, Tx]) result(r *sagadb.Record) (S, error) {
	state, err := decodeState[S](r.State)
	if err = cmp.Or(outcome(r), err); err != nil {
		return state, fmt.Errorf("saga %s: %w", s.kind, err)
	}
	return state, nil
}

func (s *Saga[S, Tx]) wrap(verb string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("saga: %s %s: %w", verb, s.kind, err)
}
