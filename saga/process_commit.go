package saga

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// commit queues all that t did to r. After an error it has queued nothing.
func (d *delivery[S]) commit(ctx context.Context, t *Turn[S], r sagadb.Record, event EventKind, failure error) error {
	state, err := encodeState(&t.State, d.scheduler.core.Limits)
	if err = cmp.Or(err, d.checkTimeouts(t)); err != nil {
		return onceward.Permanent(err)
	}
	if err := d.send(ctx, t); err != nil {
		return err
	}
	table := d.scheduler.table
	if r.Status == sagadb.Cancelled {
		d.tx.atCommit(table.SaveFinalState(r.ID, state))
	} else {
		// A rival to a new instance that the snapshot hid, or that took another lock,
		// fails this with a conflict, and the message is handled again.
		d.tx.atCommit(table.SaveTurn(d.checkpoint(t, r, state), d.latest.ID))
	}
	d.note(ctx, r.ID, event, failure)
	if d.parked = t.parked; t.parked != nil {
		d.note(ctx, r.ID, EventParked, t.parked)
	}
	d.queueTimeouts(ctx, t, r.ID)
	return nil
}

// checkpoint returns the live or new instance r as t leaves it.
func (d *delivery[S]) checkpoint(t *Turn[S], r sagadb.Record, state []byte) *sagadb.Checkpoint {
	c := &sagadb.Checkpoint{Record: r, Retention: d.cfg.Retention, StateChanged: !bytes.Equal(r.State, state)}
	switch c.State = state; {
	case t.parked != nil:
		c.Status, c.Plan, c.LastError = sagadb.Stuck, sagadb.StuckProcessPlan, check.ErrorText(t.parked)
	case t.completed:
		c.Status, c.Plan, c.LastError = sagadb.Done, "", ""
	case r.Status != sagadb.Stuck:
		c.Status = sagadb.Waiting
	}
	// A flow keeps the first release from cancelling it without its hook, or resuming it as steps.
	c.Flow.CancelHook = d.cfg.OnCancel != nil
	c.Flow.Present = r.Flow.Present || c.Flow.CancelHook || c.Status == sagadb.Stuck
	return c
}

func (d *delivery[S]) checkTimeouts(t *Turn[S]) (err error) {
	routed := func(name string) error {
		if _, ok := d.routes[timeoutPrefix+name]; !ok {
			return check.Invalid("there is no OnTimeout route for the time-out %.80q", name)
		}
		return nil
	}
	for _, timeout := range t.timeouts {
		err = cmp.Or(err, routed(timeout.name), timeout.err, check.Size("time-out payload", len(timeout.payload), d.scheduler.core.Limits.PayloadBytes))
	}
	for _, name := range t.withdrawn {
		err = cmp.Or(err, routed(name))
	}
	return err
}

// queueTimeouts withdraws before it requests, so that a turn can replace a time-out.
func (d *delivery[S]) queueTimeouts(ctx context.Context, t *Turn[S], id string) {
	table, origin := d.scheduler.table, d.origin(ctx)
	for _, name := range t.withdrawn {
		d.tx.atCommit(table.WithdrawTimeouts(d.kind, id, name))
	}
	// Time-outs that fall due together fire in the order of their ids.
	timeoutIDs := make([]string, len(t.timeouts))
	for i := range timeoutIDs {
		timeoutIDs[i] = ids.NewULID().String()
	}
	slices.Sort(timeoutIDs)
	for i, timeout := range t.timeouts {
		m := onceward.Message{ID: timeoutIDs[i], Topic: timeout.name, Key: d.key, Payload: timeout.payload, Origin: origin}
		d.tx.atCommit(table.RequestTimeout(d.kind, sagadb.Timeout{SagaID: id, Message: m}, timeout.after))
		if timeout.after < max(time.Second, d.scheduler.cfg.PollInterval) { // polling finds the others in time
			d.scheduler.core.Wake(ctx, sagadb.Subject)
		}
	}
}

func (d *delivery[S]) send(ctx context.Context, t *Turn[S]) error {
	batch, err := outboxdb.New(d.scheduler.core).Prepare(onceward.WithOrigin(ctx, d.origin(ctx)), t.sent)
	if err != nil {
		return onceward.Permanent(err)
	}
	d.tx.atCommit(batch.Insert())
	d.tx.after(func(err error) { batch.Done(ctx, err) })
	return nil
}

// note queues an event for an instance's history.
func (d *delivery[S]) note(ctx context.Context, id string, event EventKind, failure error) {
	text := ""
	if failure != nil {
		text = check.ErrorText(failure)
	}
	d.tx.atCommit(d.scheduler.table.Note(id, sagadb.Event{
		Kind: string(event), Step: d.message.Topic, Error: text, Took: time.Since(d.began),
		MessageID: d.message.ID, CorrelationID: d.origin(ctx).CorrelationID,
	}))
}
