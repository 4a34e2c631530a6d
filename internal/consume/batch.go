package consume

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/blame"
)

// NewBatch returns a consumer that commits concurrent deliveries together.
//
// Only a message that ran alone is ever blamed. A batch that fails is halved
// until the bad message is alone, and a message that has a mark from an earlier
// try runs alone from the start.
//
// Batches take turns in the handler, so they cannot deadlock on its rows. While
// one is there, the next already writes its marks.
func NewBatch[Tx any](db *storage.DB[Tx], group string, handle func(context.Context, Tx, []onceward.Message) error, cfg Config) (*Consumer, error) {
	c, err := newConsumer(dedupdb.NewTableStore(db.Core()), group, handle != nil, cfg)
	if err != nil {
		return nil, err
	}
	one := func(ctx context.Context, t *Txn[Tx], m onceward.Message) error {
		return handle(ctx, t.Tx, []onceward.Message{m})
	}
	b := &batcher[Tx]{transactional: transactional[Tx]{c, db, dedupdb.New(db.Core()), one}, handleAll: handle, handling: make(chan struct{}, 1)}
	c.apply = b.submit
	return c, nil
}

type batcher[Tx any] struct {
	transactional[Tx]
	handleAll func(context.Context, Tx, []onceward.Message) error
	queue     queue
	handling  chan struct{} // held from a batch's handler to the end of its transaction

	// serial is set by the first conflict. Above READ COMMITTED, a batch that
	// began early would conflict with the one before it every time.
	serial atomic.Bool
}

// awaitTurn takes b.handling. Call the returned function to give it back.
func (b *batcher[Tx]) awaitTurn(ctx context.Context) (end func(), err error) {
	select {
	case b.handling <- struct{}{}:
		return func() { <-b.handling }, nil
	case <-ctx.Done():
		return func() {}, ctx.Err()
	}
}

func (b *batcher[Tx]) submit(ctx context.Context, d *delivery) result {
	if d.refusal != nil || ctx.Err() != nil {
		return b.inSlot(ctx, d, b.try)
	}
	c := &call{delivery: d, ctx: ctx, turn: make(chan instruction, 1), giveUp: time.Now().Add(d.patience(ctx))}
	b.queue.join(c)
	for {
		next, err := b.queue.await(c)
		switch {
		case err != nil:
			return b.putOff(err)
		case next.action == giveUp:
			return b.putOff(errBusy)
		case next.action == lead:
			b.lead(c)
		case next.action == goAlone:
			return b.inSlot(ctx, d, b.try)
		default:
			return next.result
		}
	}
}

// lead runs the batch that begins with leader.
func (b *batcher[Tx]) lead(leader *call) {
	batch := b.queue.take(leader, b.cfg.BatchSize)
	instructions := make([]instruction, len(batch))
	for i := range instructions {
		instructions[i].action = requeue
	}
	// Deferred, so that the queue moves on even if the handler ends its goroutine.
	finished, passed := false, false
	defer func() {
		if !finished {
			instructions[0].action = finish
		}
		b.queue.release(batch, instructions, passed, b.putOff)
	}()

	r := b.inSlot(leader.ctx, leader.delivery, func(context.Context, *delivery) result {
		if len(batch) > 1 {
			return b.commit(batch, instructions, func() {
				if !passed && leader.part == nil && !b.serial.Load() {
					passed = true
					b.queue.pass()
				}
			})
		}
		end, err := b.awaitTurn(leader.ctx)
		defer end()
		if err != nil {
			return b.putOff(err)
		}
		r := b.try(leader.ctx, leader.delivery)
		if r.outcome == onceward.OutcomeDeferred && leader.part != nil && blame.TimedOut(leader.ctx) {
			b.suspect(leader.ctx, batch)
		}
		return r
	})
	if r.outcome != "" {
		for i := range instructions {
			// The end of the leader's context is no reason to send the others away.
			if instructions[i].action == requeue && (i == 0 || leader.ctx.Err() == nil || r.settled()) {
				instructions[i] = instruction{result: r}
			}
		}
	}
	finished = true
}

// commit applies a batch in one transaction. It gives instructions to the calls that
// had a mark already, and returns the result that the rest share, or the zero
// result if they must be tried again in smaller batches. It calls handling as the
// handler is about to run.
func (b *batcher[Tx]) commit(batch []*call, instructions []instruction, handling func()) result {
	ctx, cancel := batchContext(batch)
	defer cancel()
	all := make([]dedupdb.Mark, len(batch))
	for i, c := range batch {
		all[i] = c.mark
	}

	var ran []*call
	core := b.db.Core()
	err := core.Retry(ctx, func() (err error) {
		ran = nil
		endTurn := func() {}
		defer func() {
			if core.IsConflict(err) {
				b.serial.Store(true)
			}
			endTurn()
		}()
		won := make(map[string]bool, len(batch))
		first := b.table.MarkNew(all, dedupdb.Done, func(id string) { won[id] = true })
		return b.db.Transact(ctx, first, func(ctx context.Context, t *storage.Txn[Tx]) (err error) {
			if err := b.triage(ctx, t.Tx, batch, instructions, won); err != nil {
				return err
			}
			if endTurn, err = b.awaitTurn(ctx); err != nil {
				return err
			}
			handling()
			msgs := make([]onceward.Message, 0, len(won))
			for _, c := range batch {
				if won[c.mark.ID] {
					ran, msgs = append(ran, c), append(msgs, c.message)
				}
			}
			if len(ran) == 0 {
				return errNothingToDo
			}
			return b.call(ctx, ran[0].delivery, func() error { return b.handleAll(ctx, t.Tx, msgs) })
		})
	})
	expired := slices.ContainsFunc(batch, func(c *call) bool { return blame.TimedOut(c.ctx) })
	switch {
	case err == nil:
		b.judge.Blame(ctx, blame.Try{Work: anyBatch})
		return result{outcome: onceward.OutcomeDone}
	case errors.Is(err, storage.ErrCommitUnknown):
		if len(ran) > 0 && b.judge.Blame(ctx, blame.Try{Work: anyBatch, Err: err}).Cause.Costs() {
			b.suspect(ctx, ran)
		}
		return b.putOff(err)
	case len(ran) > 0 && expired:
		b.suspect(ctx, ran)
		return b.putOff(err)
	case len(ran) > 0, ctx.Err() != nil, errors.Is(err, errNothingToDo):
		return result{}
	}
	return b.storeFailed(err)
}

// anyBatch names batches to the judge. No message has an empty id.
const anyBatch = ""

// triage gives instructions to the calls whose marks were not won.
func (b *batcher[Tx]) triage(ctx context.Context, tx Tx, batch []*call, instructions []instruction, won map[string]bool) error {
	var missed []string
	for i, c := range batch {
		if instructions[i] = (instruction{action: requeue}); !won[c.mark.ID] {
			missed = append(missed, c.mark.ID)
		}
	}
	if len(missed) == 0 {
		return nil
	}
	final := map[string]bool{}
	if err := b.db.Exec(ctx, tx, b.table.States(b.group, missed, func(id string, s dedupdb.State) { final[id] = s.Final() })); err != nil {
		return err
	}
	for i, c := range batch {
		if final[c.mark.ID] {
			instructions[i] = instruction{result: result{outcome: onceward.OutcomeDuplicate}}
		} else if !won[c.mark.ID] {
			instructions[i] = instruction{action: goAlone}
		}
	}
	return nil
}

// suspect marks messages that ran out of time together, or whose commits keep
// being lost, at no cost in attempts. Each runs alone when it returns.
func (b *batcher[Tx]) suspect(ctx context.Context, calls []*call) {
	ctx, cancel := settling(ctx)
	defer cancel()
	all := make([]dedupdb.Mark, len(calls))
	for i, c := range calls {
		all[i] = c.mark
	}
	if err := b.db.Core().Run(ctx, b.table.MarkNew(all, dedupdb.Retrying, func(string) {})); err != nil {
		b.Log.WarnContext(ctx, "dedup: a batch failed, and its messages were not set apart", "group", b.group, "error", err)
	}
}

// batchContext has the first call's values and deadline, and ends when any
// call's context does. It has no origin, since each message has its own.
func batchContext(batch []*call) (context.Context, func()) {
	ctx, cancel := context.WithCancel(onceward.WithOrigin(batch[0].ctx, onceward.Origin{}))
	var stops []func() bool
	for i, c := range batch[1:] {
		// The calls of one relay mostly end together.
		if done := c.ctx.Done(); done != nil && done != batch[i].ctx.Done() {
			stops = append(stops, context.AfterFunc(c.ctx, cancel))
		}
	}
	return ctx, func() {
		for _, stop := range stops {
			stop()
		}
		cancel()
	}
}
