package saga

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// The limits of a family of sagas.
const (
	mostBranches    = 64
	mostChildren    = 1000 // of one step
	mostDescendants = 10_000
	mostDepth       = 8
)

// fork is an action that starts other instances, and waits for them.
type fork[S any] struct {
	// branches is set for parallel steps, and the rest for children.
	branches []Step[S]

	kind      string
	scheduler *scheduler
	depth     int
	start     func(context.Context, S) ([]*sagadb.Checkpoint, error)
	done      func(state *S, key string, child []byte) error
}

// Child returns an action that runs a saga of another kind, defined on the same worker,
// and waits for it without holding a slot. start gives its key, which must be new for
// that kind, and its first state. done, which may be nil, gets its final state. Both may
// run more than once, so they should have no other effect.
//
// If the child fails, the parent is undone. If the parent fails or is cancelled, the child
// is undone, whether it is running or done. While the child is stuck, so is the parent.
// A point of no return that the parent has passed holds for the child. One that the child
// passes holds for the parent, unless another child fails.
func Child[S, C, Tx any](kind *Saga[C, Tx], start func(state S) (key string, child C), done func(state *S, child C)) Action[S] {
	if start == nil {
		return Action[S]{}
	}
	return Children(kind, func(state S) map[string]C {
		key, child := start(state)
		return map[string]C{key: child}
	}, func(state *S, _ string, child C) {
		if done != nil {
			done(state, child)
		}
	})
}

// Children is [Child] for up to 1,000 sagas that run at once: one for each key that start
// returns. If one fails, all are undone. done is called for each, in the order of their
// keys, once all are done.
func Children[S, C, Tx any](kind *Saga[C, Tx], start func(state S) map[string]C, done func(state *S, key string, child C)) Action[S] {
	if kind == nil || start == nil {
		return Action[S]{}
	}
	f := &fork[S]{kind: kind.kind, scheduler: kind.scheduler, depth: kind.depth + 1}
	f.start = func(ctx context.Context, state S) (children []*sagadb.Checkpoint, err error) {
		states := start(state)
		if len(states) > mostChildren {
			return nil, check.Invalid("the step has %d children, and the limit is %d", len(states), mostChildren)
		}
		// In order, so that parents whose keys collide do not deadlock.
		for _, key := range slices.Sorted(maps.Keys(states)) {
			first := states[key]
			c, err := kind.begin(ctx, key, &first)
			if err != nil {
				return nil, fmt.Errorf("child %.80q: %w", key, err)
			}
			c.Retention = kind.cfg.Retention
			children = append(children, c)
		}
		return children, nil
	}
	if done != nil {
		f.done = func(state *S, key string, data []byte) error {
			child, err := decodeState[C](data)
			if err == nil {
				done(state, key, child)
			}
			return err
		}
	}
	return Action[S]{fork: f}
}

// Parallel returns an action that runs up to 64 steps at once, and succeeds when all
// have. If one fails, each that may have taken effect is undone. Their names are among the
// saga's, and they can be any step but a Parallel. For a branch of several steps,
// use a [Child].
//
// Each step changes its own copy of the state, and the changes are merged at the end. So
// they must change different fields, or different keys of a map. If two change the same
// one, the saga is undone with an error that names it.
func Parallel[S any](steps ...Step[S]) Action[S] {
	if len(steps) == 0 {
		return Action[S]{}
	}
	return Action[S]{fork: &fork[S]{branches: slices.Clone(steps)}}
}
