package saga

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
)

// errOvertaken ends a transaction whose instance has moved on.
var errOvertaken = errors.New("the saga was cancelled, or taken by another worker")

// transact runs an action in the database, and commits its checkpoint and its
// messages with it. overtaken says that the record is no longer the row.
//
// The transaction locks the instance first. The lock stands in for the lease,
// whose renewal it would block: claims skip a locked row.
func (e *execution[S, Tx]) transact(ctx context.Context, step Step[S], fn txAction[S, Tx]) (try blame.Try, overtaken bool) {
	e.lease.Stop()
	crew, r := e.crew, e.record
	try = blame.Try{NotRun: true, Queued: time.Now(), Store: crew.core.Witness}
	if r.doubt {
		// A try that outlasts the lease and rolls back can be claimed before its
		// failure is counted, and so for ever. Once that may have happened, the
		// lease has to cover the whole try.
		cover := storage.Statement{SQL: renewSQL, Args: []any{r.id, r.owner, (step.Timeout + crew.cfg.LeaseTime).Microseconds()}}
		if try.Err = crew.core.Run(ctx, crew.core.UseIndexes(), cover); try.Err != nil {
			return try, false
		}
	}
	try.Err = crew.core.Retry(ctx, func() error {
		try.NotRun = true
		var (
			cancelled bool
			c         *change
			got       receipt
			batch     outboxdb.Batch
			asked     time.Time
			version   = int64(-1)
			began     = time.Now()
		)
		first := []storage.Statement{
			// So that a process that is paused in here loses the lock.
			{SQL: crew.sql.idleLimit, Args: []any{min((step.Timeout + time.Second).Milliseconds(), 1<<31-1)}},
			{SQL: renewSQL, Args: []any{r.id, r.owner, crew.cfg.LeaseTime.Microseconds()}, Row: storage.Into(&cancelled, &version)},
		}
		err := e.db.Transact(ctx, first, func(ctx context.Context, t *storage.Txn[Tx]) error {
			if overtaken = version != r.version || cancelled != r.cancelled; overtaken {
				return errOvertaken
			}
			try.NotRun, try.Began = false, cmp.Or(try.Began, time.Now())
			state, err := decodeState[S](r.state) // afresh, since a conflict runs this again
			if err != nil {
				return err
			}
			var msgs []onceward.Message
			if err := loop.Recover(func() (err error) {
				msgs, err = fn(ctx, t.Tx, &state)
				return err
			}); err != nil {
				return err
			}
			data, err := encodeState(&state, crew.core.Limits)
			if err == nil {
				batch, err = outboxdb.Prepare(ctx, crew.core, msgs)
			}
			if err != nil {
				return onceward.Permanent(err)
			}
			c, asked = e.succeed(r, attempt{state: data, took: time.Since(began)}), time.Now()
			c.extend, c.due = true, crew.cfg.LeaseTime
			t.AtCommit(crew.sql.save([][]any{c.saveRow()}, got.into)...)
			t.AtCommit(batch.Statements()...)
			return nil
		})
		batch.Done(ctx, err)
		switch {
		case err == nil && !got.written: // despite the lock
			overtaken, err = true, errOvertaken
		case err == nil:
			e.saved(c, got)
			e.keepLease(asked)
		}
		return err
	})
	return try, overtaken
}
