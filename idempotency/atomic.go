package idempotency

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/store"
)

// Work does a request's work in tx, and returns its result and any messages for
// the outbox. It must not commit or roll back tx. It may run again after a
// serialisation failure or a deadlock, so it should have no effect outside tx.
//
// An error undoes the work and frees the key. If it is marked
// [onceward.Permanent], the work is undone and the failure is stored. A replayed
// failure has the same text, and under [errors.Is] it matches any error whose
// text is that of one that the original wrapped.
type Work[T, Tx any] func(ctx context.Context, tx Tx) (T, []onceward.Message, error)

// Atomic is an operation whose work is in the database and returns a T. The
// claim on the key, the work, its messages and its result commit together. It
// is safe for concurrent use: make one for each operation and share it.
type Atomic[T, Tx any] struct {
	op    operation[T]
	db    *storage.DB[Tx]
	table *idempotencydb.Table
	judge blame.Judge
}

var (
	errNilDB   = check.Invalid("idempotency: the DB is nil")
	errNilWork = check.Invalid("idempotency: the work is nil")
)

// NewAtomic returns the operation with the given name, which keeps its keys
// apart from other operations'. Give the result's type only, as in
// NewAtomic[Receipt](db, "transfer", Config{}).
func NewAtomic[T, Tx any](db *store.DB[Tx], operation string, cfg Config) (*Atomic[T, Tx], error) {
	if db == nil {
		return nil, errNilDB
	}
	e := (*storage.DB[Tx])(db)
	op, err := newOperation[T](operation, cfg, 30*time.Second, e.Core().Hooks, e.Core().Limits)
	if err != nil {
		return nil, err
	}
	return &Atomic[T, Tx]{op: op, db: e, table: idempotencydb.New(e.Core())}, nil
}

// Do runs work in a new transaction, unless req has an answer already.
//
// An error that matches [store.ErrCommitUnknown] is not a failure: call Do
// again with the same request to learn the answer.
func (a *Atomic[T, Tx]) Do(ctx context.Context, req Request, work Work[T, Tx]) (Result[T], error) {
	if work == nil {
		return Result[T]{}, errNilWork
	}
	return a.op.run(ctx, req, func(ctx context.Context, claim idempotencydb.Record) answer[T] {
		found, leave, err := a.table.Admit(ctx, claim.ID)
		switch {
		case errors.Is(err, idempotencydb.ErrHeld):
			return inProgress[T]()
		case err != nil:
			return failed[T](err)
		case found != nil:
			return a.op.replay(claim, *found)
		}
		defer leave()
		return a.inOneCommit(ctx, claim, work)
	})
}

func (a *Atomic[T, Tx]) inOneCommit(ctx context.Context, claim idempotencydb.Record, work Work[T, Tx]) answer[T] {
	var t *try[T, Tx]
	core := a.db.Core()
	commit := func(work Work[T, Tx]) error {
		err := core.Retry(ctx, func() error {
			t = a.newTry(claim)
			return t.inNewTx(ctx, work)
		})
		if err == nil {
			a.table.Sweep(ctx)
		}
		return err
	}
	err := commit(work)
	if err == nil || errors.Is(err, errAnswered) || t.lockLost(err) {
		return t.end(err)
	}

	found := a.judge.Answer(ctx, blame.Try{
		Work: workOf(claim), Err: t.withStranded(err),
		NotRun: t.began.IsZero(), Began: t.began, Store: core.Health,
	})
	switch value, failure := t.value, t.stranded; {
	case failure == nil:
		err = found.Err
	case found.Cause.Costs():
		// The failure is final, so it needs a transaction to be stored in. Another
		// call may have had the key since, and then its answer stands.
		return await(ctx, lostLockWait, func() answer[T] {
			err := commit(func(context.Context, Tx) (T, []onceward.Message, error) { return value, nil, failure })
			return t.end(err)
		})
	}
	return t.end(err)
}

// lostLockWait is how long the server may take to notice that a transaction's
// client has gone, and so to free its key.
const lostLockWait = 5 * time.Second

// DoTx is [Atomic.Do] in a transaction of yours. The key is held until tx ends,
// and nothing is remembered unless tx commits, a final failure included. After
// an error or a panic tx is still usable, with none of the work in it, unless
// the work itself ended tx or its connection.
//
// On PostgreSQL, [Config.LockTime] bounds every silence in the rest of tx. Above
// READ COMMITTED, an answer committed since tx began causes a serialisation
// failure: run the whole transaction again, as [store.DB.InTx] does.
func (a *Atomic[T, Tx]) DoTx(ctx context.Context, tx Tx, req Request, work Work[T, Tx]) (Result[T], error) {
	if work == nil {
		return Result[T]{}, errNilWork
	}
	return a.op.run(ctx, req, func(ctx context.Context, claim idempotencydb.Record) answer[T] {
		defer a.table.Announce(claim.ID)()
		t := a.newTry(claim)
		err := t.inCallersTx(ctx, tx, work)
		if t.raced {
			t = a.newTry(claim)
			err = t.inCallersTx(ctx, tx, work)
		}
		return t.end(err)
	})
}
