package consume

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/lease"
)

// Txn is the transaction that holds a message's mark.
type Txn[Tx any] struct {
	*storage.Txn[Tx]
	after []func(error)
	began time.Time // when the user's code did, or zero
}

// Prepare runs what a handler must do before it reaches the user's code. If that
// fails the try costs nothing, and its time counts as waiting.
func (t *Txn[Tx]) Prepare(fn func() error) error {
	t.began = time.Time{}
	err := fn()
	if err == nil {
		t.began = time.Now()
	}
	return err
}

// After has fn called once the transaction has ended, with nil if it committed.
func (t *Txn[Tx]) After(fn func(error)) { t.after = append(t.after, fn) }

// Handler applies a message in t. After a deadlock or a serialization failure
// it is called again, in a new transaction.
type Handler[Tx any] func(ctx context.Context, t *Txn[Tx], m onceward.Message) error

// NewTransactional returns a consumer that commits each message's mark with
// what handle does.
func NewTransactional[Tx any](db *storage.DB[Tx], group string, handle Handler[Tx], cfg Config) (*Consumer, error) {
	c, err := newConsumer(dedupdb.NewTableStore(db.Core()), group, handle != nil, cfg)
	if err != nil {
		return nil, err
	}
	t := &transactional[Tx]{c, db, dedupdb.New(db.Core()), handle}
	c.apply = func(ctx context.Context, d *delivery) result { return c.inSlot(ctx, d, t.try) }
	return c, nil
}

type transactional[Tx any] struct {
	*Consumer
	db     *storage.DB[Tx]
	table  dedupdb.Table
	handle Handler[Tx]
}

// errNothingToDo rolls back a transaction that won no mark.
var errNothingToDo = errors.New("nothing to do")

// try runs one message in a transaction of its own.
func (t *transactional[Tx]) try(ctx context.Context, d *delivery) result {
	var claim dedupdb.Claim
	core := t.db.Core()
	try := blame.Try{Store: core.Health}
	try.Err = core.Retry(ctx, func() error {
		claim = dedupdb.Claim{}
		var txn Txn[Tx]
		err := t.db.Transact(ctx, t.table.Mark(d.mark, &claim), func(ctx context.Context, inner *storage.Txn[Tx]) error {
			if !claim.Won {
				if err := t.db.Exec(ctx, inner.Tx, t.table.Read(d.mark, &claim)); err != nil {
					return err
				}
				return errNothingToDo
			}
			if txn.Txn, txn.began = inner, time.Now(); d.refusal != nil {
				return d.refusal
			}
			return t.call(ctx, d, func() error { return t.handle(ctx, &txn, d.message) })
		})
		for _, fn := range txn.after {
			fn(err)
		}
		try.NotRun, try.Began = txn.began.IsZero(), cmp.Or(try.Began, txn.began)
		return err
	})
	if try.NotRun && errors.Is(try.Err, errNothingToDo) {
		return lost(claim)
	}

	r, s := t.decide(ctx, d, try, claim.Spent)
	if r.outcome == onceward.OutcomeDone || r.outcome == onceward.OutcomeDeferred {
		return r
	}
	ctx, done := t.recording(ctx, s.State == dedupdb.Parked)
	defer done()
	mark := d.mark
	mark.Owner = lease.NewOwner()
	kept, err := t.table.SettleUnleased(ctx, mark, s, claim.Spent)
	return t.recorded(r, kept, err)
}
