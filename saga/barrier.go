package saga

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/codec/exactjson"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/store"
)

// ErrUndone matches the refusal of an action whose undo has already reached
// the [Barrier]. That refusal also matches [onceward.ErrPermanent].
var ErrUndone = errors.New("the action has been undone")

// errNothingToWrite rolls back a call that only read its barrier's row.
var errNothingToWrite = errors.New("nothing to write")

// BarrierConfig holds the settings of a [Barrier]. The zero BarrierConfig is
// fit for production.
type BarrierConfig struct {
	_ compat.Settings

	// Retention is how long an action is remembered, at least, after it ran or
	// was undone. Once it is forgotten its undo does nothing and a repeat runs
	// again, so this must outlast any saga, time spent stuck included. The
	// default is 90 days.
	Retention time.Duration
}

// Barrier guards a participant, the service that a [Call] calls, against calls
// that are repeated or arrive out of order. R is the participant's answer to an
// action, and is stored as JSON. A Barrier is safe for concurrent use, and any
// number of processes may share its name.
type Barrier[R, Tx any] struct {
	db        *storage.DB[Tx]
	name      string
	retention time.Duration
	judge     blame.Judge
}

// NewBarrier returns the barrier of the named participant, whose own tables are
// in db. It is named like a step. Use struct{} for R if there is no answer.
func NewBarrier[R, Tx any](db *store.DB[Tx], name string, cfg BarrierConfig) (*Barrier[R, Tx], error) {
	if db == nil {
		return nil, check.Invalid("saga: the barrier's database is nil")
	}
	if err := cmp.Or(checkName("the name", name), check.Default("Retention", &cfg.Retention, 90*24*time.Hour)); err != nil {
		return nil, fmt.Errorf("saga: new barrier: %w", err)
	}
	return &Barrier[R, Tx]{db: (*storage.DB[Tx])(db), name: name, retention: cfg.Retention}, nil
}

// Do runs an action once for key, which is the one that the step's [Call] was
// given. fn's work and its answer commit together. A repeat waits for the first
// call to end and gets the same answer. After [Barrier.Undo], Do returns
// [ErrUndone].
//
// An error from fn rolls its work back. If it is marked [onceward.Permanent] it
// is a refusal, which repeats get too, in the form described at [StepError].
// After any other error, [store.ErrCommitUnknown] included, call Do again.
//
// fn must not end tx. It is called again after a deadlock or a serialization
// failure, so it should have no effect outside tx.
func (b *Barrier[R, Tx]) Do(ctx context.Context, key string, fn func(ctx context.Context, tx Tx) (R, error)) (R, error) {
	var none R
	if fn == nil {
		return none, b.wrap(check.Invalid("the action is nil"))
	}
	row, err := b.pass(ctx, key, func(ctx context.Context, tx Tx, row barrierdb.Row) (barrierdb.Row, error) {
		if row.State != barrierdb.Open {
			return row, nil
		}
		answer, err := fn(ctx, tx)
		if err != nil {
			return row, err
		}
		data, err := b.encode(answer)
		return barrierdb.Row{State: barrierdb.Done, Answer: data}, err
	})
	if refusal := err; blame.IsRefusal(refusal) {
		// A saga takes a refusal to mean that no try had or will have an effect,
		// so it is told only once it is recorded. Another try may have got in
		// since the rollback, and then that one's outcome stands.
		recorded := false
		row, err = b.pass(ctx, key, func(_ context.Context, _ Tx, row barrierdb.Row) (barrierdb.Row, error) {
			if recorded = row.State == barrierdb.Open; recorded {
				row = barrierdb.Row{State: barrierdb.Refused, Answer: storederr.Encode(refusal)}
			}
			return row, nil
		})
		if err == nil && recorded {
			err = refusal
		}
	}
	switch {
	case err != nil:
		return none, b.wrap(err)
	case row.State == barrierdb.Undone:
		return none, b.wrap(onceward.Permanent(ErrUndone))
	case row.State == barrierdb.Refused:
		return none, b.wrap(onceward.Permanent(storederr.Decode(row.Answer)))
	}
	answer, err := b.decode(row.Answer)
	return answer, b.wrap(err)
}

// Undo reverses an action once. key is the one that the undo's [Call] was
// given: the action's key followed by "/undo". fn gets the action's answer, and
// runs under the same rules as in [Barrier.Do]. If the action has not taken
// effect, fn is not called, and now the action never will.
//
// After any error, call Undo again.
func (b *Barrier[R, Tx]) Undo(ctx context.Context, key string, fn func(ctx context.Context, tx Tx, answer R) error) error {
	action, isUndo := strings.CutSuffix(key, undoSuffix)
	switch {
	case fn == nil:
		return b.wrap(check.Invalid("the undo is nil"))
	case !isUndo:
		// It names no action, so success would hide that nothing was reversed.
		return b.wrap(check.Invalid("the key %.80q is not an undo's, which is its action's followed by %q", key, undoSuffix))
	}
	_, err := b.pass(ctx, action, func(ctx context.Context, tx Tx, row barrierdb.Row) (barrierdb.Row, error) {
		if row.State == barrierdb.Done {
			answer, err := b.decode(row.Answer)
			if err != nil {
				return row, err
			}
			if err := fn(ctx, tx, answer); err != nil {
				return row, err
			}
		}
		return barrierdb.Row{State: barrierdb.Undone}, nil
	})
	return b.wrap(err)
}

// Run prunes the expired rows of every barrier in the database, in small
// batches, until ctx ends. Do and Undo work without it. It returns an error only
// if the tables are missing or from an incompatible release.
func (b *Barrier[R, Tx]) Run(ctx context.Context) error {
	core := b.db.Core()
	if err := migrate.Check(ctx, core); err != nil {
		return b.wrap(err)
	}
	core.KeepPruning(ctx, "saga: prune barriers", barrierdb.New(core).Prune)
	return nil
}

// pass locks an action's row, and commits next's work with the row that it
// returns, if that is in another state.
func (b *Barrier[R, Tx]) pass(ctx context.Context, key string, next func(context.Context, Tx, barrierdb.Row) (barrierdb.Row, error)) (after barrierdb.Row, err error) {
	limit, table := b.db.Core().Limits.NameBytes, barrierdb.New(b.db.Core())
	if err := check.Name("the key", key, limit); err != nil {
		return after, err
	}
	action := barrierdb.Action{
		Participant: b.name, Key: key, Retention: b.retention, CorrelationID: check.Storable(onceward.OriginFrom(ctx).CorrelationID, limit),
	}
	try := blame.Try{Work: key, Store: b.db.Core().Health}
	try.Err = b.db.Core().Retry(ctx, func() error {
		var before barrierdb.Row
		try.NotRun = true
		return b.db.Transact(ctx, table.Enter(action, &before), func(ctx context.Context, t *storage.Txn[Tx]) (err error) {
			try.NotRun, try.Began = false, time.Now()
			if after, err = next(ctx, t.Tx, before); err != nil {
				return safe.Error(err)
			}
			if after.State == before.State {
				// Committing the idle update would make concurrent repeats fail
				// each other above READ COMMITTED.
				return errNothingToWrite
			}
			t.AtCommit(table.Leave(action, after))
			return nil
		})
	})
	if errors.Is(try.Err, errNothingToWrite) {
		try.Err = nil
	}
	return after, b.judge.Answer(ctx, try).Err
}

// encode refuses an answer that a repeat or an undo could not be given.
func (b *Barrier[R, Tx]) encode(answer R) ([]byte, error) {
	data, err := json.Marshal(answer)
	if err != nil {
		return nil, fmt.Errorf("encode the answer: %w", err)
	}
	if err := check.Size("the answer", len(data), b.db.Core().Limits.PayloadBytes); err != nil {
		return nil, err
	}
	_, err = b.decode(data)
	return data, err
}

func (*Barrier[R, Tx]) decode(data []byte) (R, error) {
	var answer, none R
	if err := exactjson.Unmarshal(data, &answer); err != nil {
		return none, fmt.Errorf("decode the answer: %w", err)
	}
	return answer, nil
}

func (b *Barrier[R, Tx]) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("saga: barrier %s: %w", b.name, err)
}
