package saga

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/storage/suspectdb"
)

// define checks s's settings and steps, and gives its queues to the worker.
func (s *Saga[S, Tx]) define(steps []Step[S]) error {
	err := cmp.Or(
		checkName("the kind", s.kind),
		check.Default("MaxAttempts", &s.cfg.MaxAttempts, 20),
		check.Backoff(s.cfg.Backoff),
		check.Default("Concurrency", &s.cfg.Concurrency, 0),
		check.Default("Retention", &s.cfg.Retention, defaultRetention))
	if err != nil {
		return err
	}
	s.slots, s.share = &kind{limit: s.cfg.Concurrency}, "saga:"+s.kind
	s.court = suspectdb.New(s.scheduler.core, s.share).Court()
	for _, step := range steps {
		if err := s.add(step, !step.Retired); err != nil {
			return fmt.Errorf("step %.80q: %w", step.Name, err)
		}
		if !step.Retired {
			s.plan = append(s.plan, step.Name)
		}
	}
	if len(s.plan) == 0 {
		return check.Invalid("it needs a step that is not retired")
	}

	// Any kind can have flows and branches: as a child, or from an earlier definition.
	queues := []*queue{s.plainQueue(), s.flowQueue(s.kind), s.flowQueue(s.kind + sagadb.BranchSuffix)}
	if s.unused != nil {
		q, err := s.unusedQueue()
		if err != nil {
			return err
		}
		queues = append(queues, q)
	}
	return s.scheduler.define(queues...)
}

// add checks a step or a branch. planned says that new instances have it.
func (s *Saga[S, Tx]) add(step Step[S], planned bool) error {
	if _, taken := s.steps[step.Name]; taken {
		return check.Invalid("the name is used twice")
	}
	const soonest, latest = 100 * time.Millisecond, 10 * time.Second
	step.Backoff.Max = cmp.Or(step.Backoff.Max, max(latest, step.Backoff.Initial))
	step.Backoff.Initial = cmp.Or(step.Backoff.Initial, min(soonest, step.Backoff.Max))
	err := cmp.Or(
		s.checkActions(step),
		checkName("the name", step.Name),
		check.Default("Timeout", &step.Timeout, 30*time.Second),
		check.Default("MaxAttempts", &step.MaxAttempts, 3),
		check.Backoff(step.Backoff))
	if err != nil {
		return err
	}
	s.steps[step.Name] = step
	if planned && (step.When != nil || step.Do.waits()) {
		s.shapes[step.Name] = step.shape()
	}
	switch f := step.Do.fork; {
	case step.Do.await != nil:
		return s.addSignal(step.Do.await)
	case f == nil:
		return nil
	case f.branches != nil:
		return s.addBranches(f.branches, planned)
	case f.scheduler != s.scheduler:
		return check.Invalid("the child's kind, %s, is defined on another worker", f.kind)
	case f.depth > mostDepth:
		return check.Invalid("its children are %d deep, and the limit is %d", f.depth, mostDepth)
	default:
		s.depth = max(s.depth, f.depth)
		return nil
	}
}

func (s *Saga[S, Tx]) checkActions(step Step[S]) error {
	for _, a := range []Action[S]{step.Do, step.Undo, step.OnDeadline} {
		if _, fits := a.inTx.(txAction[S, Tx]); a.inTx != nil && !fits {
			return check.Invalid("InTx was given a function for another type of transaction than the database's")
		}
	}
	switch a := step.Do.await; {
	case !step.Do.isSet():
		return check.Invalid("Do is required")
	case step.Undo.waits() || step.OnDeadline.waits():
		return check.Invalid("Undo and OnDeadline must be a Call or an InTx")
	case step.Do.fork != nil && step.Undo.isSet():
		return check.Invalid("it cannot have an Undo: its children or branches are undone instead")
	case step.Do.fork != nil && step.PointOfNoReturn:
		return check.Invalid("it cannot be a point of no return: mark the branch or the child's step that is one")
	case step.Do.isParallel() && !step.Retired && len(step.shape().Branches) == 0:
		return check.Invalid("it needs a branch that is not retired")
	case step.AfterDeadline < ThenUndo || step.AfterDeadline > ThenPark:
		return check.Invalid("AfterDeadline must be ThenUndo, ThenContinue or ThenPark")
	case a != nil && a.within < 0:
		return check.Invalid("the time to wait is negative")
	case (a == nil || a.within == 0) && (step.OnDeadline.isSet() || step.AfterDeadline != ThenUndo):
		return check.Invalid("OnDeadline and AfterDeadline need an Await that has a deadline")
	}
	return nil
}

func (s *Saga[S, Tx]) addSignal(a *await[S]) error {
	if s.unused == nil {
		s.unused = &unused[S, Tx]{
			signals: map[string]*await[S]{},
			hooks:   map[string]func(context.Context, Tx, S, onceward.Message) ([]onceward.Message, error){},
		}
	}
	if other := s.unused.signals[a.signal]; other != nil && other.sample != a.sample {
		return check.Invalid("another step awaits the signal %.80q with another type", a.signal)
	}
	s.unused.signals[a.signal] = a
	return checkName("the signal's name", a.signal)
}

func (s *Saga[S, Tx]) addBranches(branches []Step[S], planned bool) error {
	if len(branches) > mostBranches {
		return check.Invalid("it has %d branches, and the limit is %d", len(branches), mostBranches)
	}
	awaited := map[string]bool{}
	for _, branch := range branches {
		var err error
		switch a := branch.Do.await; {
		case branch.Do.isParallel():
			err = check.Invalid("a Parallel cannot hold another: list its steps in this one")
		case a != nil && awaited[a.signal]:
			err = check.Invalid("another branch awaits the signal %.80q too", a.signal)
		case a != nil:
			awaited[a.signal] = true
		}
		if err = cmp.Or(err, s.add(branch, planned && !branch.Retired)); err != nil {
			return fmt.Errorf("branch %.80q: %w", branch.Name, err)
		}
	}
	return nil
}

// shape returns what an instance stores about step.
func (step Step[S]) shape() sagadb.Shape {
	shape := sagadb.Shape{Conditional: step.When != nil, Sleeps: step.Do.sleep != nil}
	if a := step.Do.await; a != nil {
		shape.Signal, shape.Undecided = a.signal, step.PointOfNoReturn && (step.AfterDeadline == ThenPark || a.within == 0)
	}
	if f := step.Do.fork; f != nil {
		shape.Child = f.kind
		for _, branch := range f.branches {
			if !branch.Retired {
				shape.Branches = append(shape.Branches, branch.Name)
			}
		}
	}
	return shape
}

// step returns one of r's steps. One that has the name, but is another sort of step than r
// began with, is not known: it would pass a wait, or leave an effect without its undo.
func (s *Saga[S, Tx]) step(r sagadb.Record, name string) (_ Step[S], known bool) {
	step, known := s.steps[name]
	if !r.Flow.Present && !step.Do.waits() {
		return step, known
	}
	own, stored := step.shape(), r.Flow.Shapes[name]
	if own.Signal != stored.Signal || own.Sleeps != stored.Sleeps || own.Child != stored.Child || step.Do.isParallel() != (stored.Branches != nil) {
		return Step[S]{}, false
	}
	return step, known
}
