package saga

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// fork returns the move of a saga whose step has children or branches.
func (e *execution[S, Tx]) fork(ctx context.Context, step Step[S]) (move, error) {
	if e.record.Status == sagadb.Running && !e.record.Flow.Phase.Begun {
		return move{try: func(ctx context.Context) (attempt, bool) { return e.spawn(ctx, step) }}, nil
	}
	children, err := e.scheduler.table.Children(ctx, e.record.Root(), e.record.ID, step.Name)
	if err != nil {
		return move{}, err
	}
	cancelled := e.record.Cancelled
	if r := &e.record; cancelled && r.Status == sagadb.Running && !r.Flow.Phase.Recalled {
		tooLate, err := e.scheduler.table.NoReturnBelow(ctx, r)
		if err != nil {
			return move{}, err
		}
		cancelled = !tooLate
	}
	return e.join(step, children, cancelled), nil
}

// spawn starts all of a step's children or branches, or none, and has the parent wait.
func (e *execution[S, Tx]) spawn(ctx context.Context, step Step[S]) (a attempt, committed bool) {
	r := e.record
	var children []*sagadb.Checkpoint
	if start := step.Do.fork.start; start == nil {
		children = e.branches(step)
	} else if a = e.change(ctx, step, func(ctx context.Context, state *S) (err error) {
		if children, err = start(ctx, *state); errors.Is(err, onceward.ErrInvalid) {
			return onceward.Permanent(err)
		}
		return err
	}); a.Err != nil {
		return a, false
	}
	if len(children) == 0 {
		return attempt{state: r.State}, false
	}
	for _, c := range children {
		c.Parent, c.NoReturn, c.Flow.Present, c.Flow.Root = r.ID, r.NoReturn, true, r.Root()
	}

	a, committed = e.inTransaction(ctx, step, r.ID+"/"+step.Name, func(ctx context.Context, t *storage.Txn[Tx]) (*sagadb.Checkpoint, []onceward.Message, error) {
		var got sagadb.Forked
		if err := e.db.Exec(ctx, t.Tx, e.scheduler.table.Fork(&r, children, &got)); err != nil {
			return nil, nil, err
		}
		if i := slices.IndexFunc(children, func(c *sagadb.Checkpoint) bool { return !got.Written[c.ID] }); i >= 0 {
			return nil, nil, onceward.Permanent(fmt.Errorf("child %.80q of the kind %s: %w", children[i].Key, children[i].Kind, ErrConflict))
		}
		if got.Family > mostDescendants {
			return nil, nil, onceward.Permanent(check.Invalid("the saga would have %d descendants, and the limit is %d", got.Family, mostDescendants))
		}
		e.scheduler.core.Wake(ctx, sagadb.Subject)
		c := e.suspend(r, sagadb.Wait{}, true)
		c.Flow.Forked = true
		return c, nil, nil
	})
	if committed && step.Do.fork.start != nil {
		for _, c := range children {
			_, end := e.scheduler.core.Observe(ctx, onceward.Operation{Kind: onceward.OpStart, Name: c.Kind, SagaID: c.ID})
			end(onceward.Result{Outcome: onceward.OutcomeDone})
		}
	}
	return a, committed
}

// branches returns an instance for each of the parallel steps that the saga started with.
func (e *execution[S, Tx]) branches(step Step[S]) (all []*sagadb.Checkpoint) {
	r := &e.record
	for _, name := range r.Flow.Shapes[step.Name].Branches {
		shapes := maps.Clone(r.Flow.Shapes)
		maps.DeleteFunc(shapes, func(other string, _ sagadb.Shape) bool { return other != name })
		all = append(all, &sagadb.Checkpoint{Release: true, Record: sagadb.Record{
			ID: ids.NewULID().String(), Kind: e.kind + sagadb.BranchSuffix, Key: r.ID + "/" + name, Origin: r.Origin,
			Status: sagadb.Running, Plan: name, Step: name, State: r.State, Flow: sagadb.Flow{Shapes: shapes},
		}})
	}
	return all
}
