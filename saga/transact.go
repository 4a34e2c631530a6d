package saga

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/blame"
)

// errOvertaken ends a transaction whose instance has moved on.
var errOvertaken = errors.New("the saga was cancelled, or taken by another worker")

// txWork is work in the database. It returns the checkpoint and the messages to commit with it.
type txWork[Tx any] func(context.Context, *storage.Txn[Tx]) (*sagadb.Checkpoint, []onceward.Message, error)

// txStep returns the work of an InTx action.
func (e *execution[S, Tx]) txStep(fn txAction[S, Tx]) txWork[Tx] {
	return func(ctx context.Context, t *storage.Txn[Tx]) (_ *sagadb.Checkpoint, msgs []onceward.Message, err error) {
		state, err := decodeState[S](e.record.State) // afresh, since a conflict runs this again
		if err != nil {
			return nil, nil, err
		}
		if err := e.run(ctx, func() (err error) {
			msgs, err = fn(ctx, t.Tx, &state)
			return err
		}); err != nil {
			return nil, nil, err
		}
		data, err := encodeState(&state, e.scheduler.core.Limits)
		if err != nil {
			return nil, nil, onceward.Permanent(err)
		}
		return e.succeed(e.record, attempt{state: data}), msgs, nil
	}
}

// transact runs work in the database, and commits its checkpoint and its
// messages with it. overtaken says that the record is no longer the row.
//
// The lease is renewed while the transaction waits for a connection. That then locks
// the instance, and the lock stands in for the lease: claims skip a locked row.
func (e *execution[S, Tx]) transact(ctx context.Context, step Step[S], work txWork[Tx]) (try blame.Try, overtaken bool) {
	scheduler, r := e.scheduler, e.record
	try = blame.Try{NotRun: true, Queued: time.Now(), Store: scheduler.core.Health}
	if r.Doubt {
		// A try that outlasts the lease and rolls back can be claimed before its
		// failure is counted, and so for ever. Once that may have happened, the
		// lease has to cover the whole try.
		if try.Err = scheduler.table.Extend(ctx, r.ID, r.Owner, step.Timeout+scheduler.cfg.LeaseTime); try.Err != nil {
			return try, false
		}
	}
	try.Err = scheduler.core.Retry(ctx, func() error {
		try.NotRun = true
		var (
			row   sagadb.Renewal
			c     *sagadb.Checkpoint
			got   sagadb.Receipt
			batch outboxdb.Batch
			asked time.Time
			began = time.Now()
		)
		// A process that is paused in here loses the lock.
		first := scheduler.table.Hold(r.ID, r.Owner, scheduler.cfg.LeaseTime, step.Timeout+time.Second, &row)
		err := e.db.Transact(ctx, first, func(ctx context.Context, t *storage.Txn[Tx]) error {
			if overtaken = !row.Held || row.Version != r.Version || row.Cancelled != r.Cancelled; overtaken {
				return errOvertaken
			}
			try.NotRun, try.Began = false, cmp.Or(try.Began, time.Now())
			next, msgs, err := work(ctx, t)
			if err != nil {
				return err
			}
			if batch, err = outboxdb.New(scheduler.core).Prepare(ctx, msgs); err != nil {
				return onceward.Permanent(err)
			}
			c, asked, next.Took = next, time.Now(), time.Since(began)
			c.Extend, c.Due = true, scheduler.cfg.LeaseTime
			t.AtCommit(scheduler.table.Save(c, &got), batch.Insert())
			return nil
		})
		batch.Done(ctx, err)
		switch {
		case err == nil && !got.Written: // despite the lock
			overtaken, err = true, errOvertaken
		case err == nil:
			e.saved(c, got)
			e.lease.Stop()
			e.keepLease(asked)
		}
		return err
	})
	return try, overtaken
}
