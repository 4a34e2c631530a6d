package idempotency

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// Leased is an operation whose work is outside the database and returns a T. It
// is safe for concurrent use.
//
// No lock can make such work happen exactly once: if a process dies between the
// work and its record, a retry runs it again. Pass [StableKey] on to whatever the
// work calls.
type Leased[T any] struct {
	op      operation[T]
	backend idempotencydb.Backend
	judge   blame.Judge
}

// NewLeased returns the operation with the given name, which keeps its keys
// apart from other operations'.
func NewLeased[T any](leases *LeaseStore, operation string, cfg Config) (*Leased[T], error) {
	if leases == nil {
		return nil, errNoLeases
	}
	backend, h, limits := (*idempotencydb.Store)(leases).Parts()
	if backend == nil {
		return nil, errNoLeases
	}
	op, err := newOperation[T](operation, cfg, 5*time.Second, h, limits)
	if err != nil {
		return nil, err
	}
	return &Leased[T]{op: op, backend: backend}, nil
}

var errNoLeases = check.Invalid("idempotency: a LeaseStore from NewLeaseStore or redisstore.New is required")

// Do runs work under a lock on req's key, unless req has an answer already. If
// the store is down, work does not run and the error matches
// [onceward.ErrUnavailable].
//
// The work's context ends with ctx, or with the cause [ErrLockLost] once the
// lock is lost or in doubt. The lock is kept until work returns, and its result
// is recorded even if ctx has ended. Its errors are treated as a [Work]'s are.
func (l *Leased[T]) Do(ctx context.Context, req Request, work func(ctx context.Context) (T, error)) (Result[T], error) {
	if work == nil {
		return Result[T]{}, errNilWork
	}
	return l.op.run(ctx, req, func(ctx context.Context, claim idempotencydb.Record) answer[T] {
		claim.Owner = lease.NewOwner()
		asked := time.Now()
		found, err := l.claim(ctx, claim)
		switch {
		case err != nil:
			return failed[T](err)
		case found.Owner != claim.Owner:
			return l.op.replay(claim, found)
		}
		return l.perform(ctx, claim, asked, work)
	})
}

func (l *Leased[T]) claim(ctx context.Context, claim idempotencydb.Record) (idempotencydb.Record, error) {
	// A lock granted any later could not be trusted.
	bounded, cancel := context.WithTimeout(ctx, l.op.cfg.LockTime)
	defer cancel()
	found, err := l.backend.Claim(bounded, claim, l.op.cfg.LockTime)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		err = onceward.Unavailable(fmt.Errorf("the store did not answer in %v: %w", l.op.cfg.LockTime, err))
	}
	return found, err
}

func (l *Leased[T]) perform(ctx context.Context, claim idempotencydb.Record, asked time.Time, work func(context.Context) (T, error)) answer[T] {
	// Work may outlast its caller, and must not lose its lock for that.
	detached := context.WithoutCancel(ctx)
	lock := lease.Keep(detached, asked, l.op.cfg.LockTime, func(ctx context.Context) (bool, error) {
		return l.backend.Renew(ctx, claim, l.op.cfg.LockTime)
	})
	finished := false
	defer func() {
		lock.Stop()
		if !finished {
			l.release(detached, claim)
		}
	}()
	if !lock.Valid() {
		return failed[T](onceward.Unavailable(errors.New("the store granted the lock too late to use")))
	}

	workCtx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(lock.Context(), func() { cancel(ErrLockLost) })()
	value, failure := work(workCtx)
	if failure = safe.Error(failure); failure != nil {
		failure = l.judge.Answer(workCtx, blame.Try{Work: workOf(claim), Err: failure, Began: asked}).Err
	}
	if failure != nil && !isFinal(workCtx, failure) {
		return failed[T](blameLock(workCtx, failure))
	}

	finished = true
	record := claim
	a, err := l.op.settle(ctx, &record, value, failure)
	if err != nil {
		l.op.warn(ctx, record, "a result cannot be replayed", err)
	}
	kept, err := l.complete(detached, record)
	for err != nil && lock.Overdue() { // the store is not down, but has a long write to finish
		kept, err = l.complete(detached, record)
	}
	switch {
	case err != nil:
		l.op.warn(ctx, record, "a finished request was not recorded, so a retry may run it again", err)
		a.outcome, a.err = onceward.OutcomeFailed, errors.Join(a.err, fmt.Errorf("%w: %w", ErrNotRecorded, err))
	case !kept:
		l.op.warn(ctx, record, "a request finished after another took its key", ErrLockLost)
		return failed[T](ErrLockLost)
	default:
		l.backend.Sweep(ctx)
	}
	return a
}

// complete keeps trying for as long as a lock lasts, since the work is done.
func (l *Leased[T]) complete(ctx context.Context, record idempotencydb.Record) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, l.op.cfg.LockTime)
	defer cancel()
	backoff := onceward.Backoff{Initial: 10 * time.Millisecond, Max: 250 * time.Millisecond}
	for tries := 1; ; tries++ {
		kept, err := l.backend.Complete(ctx, record, l.op.cfg.Retention)
		if err == nil || !loop.Sleep(ctx, backoff.Delay(tries)) {
			return kept, err
		}
	}
}

func (l *Leased[T]) release(ctx context.Context, claim idempotencydb.Record) {
	ctx, cancel := context.WithTimeout(ctx, l.op.cfg.LockTime)
	defer cancel()
	if err := l.backend.Release(ctx, claim); err != nil {
		l.op.warn(ctx, claim, "a key stays locked until its lock ends", err)
	}
}
