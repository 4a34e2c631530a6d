package saga

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// transaction is the consumer's transaction, without its type.
type transaction struct {
	// prepare runs operations ahead of the user's code, whose fault they are not.
	prepare  storage.Exec
	atCommit func(...storage.Op)
	after    func(func(error))
}

// turnLimit is the longest that a message may hold an instance's lock. The
// database enforces it too, for a program that was paused.
const turnLimit = 30 * time.Second

// delivery is a message on its way through a process.
type delivery[S any] struct {
	*Process[S]
	tx      transaction
	message onceward.Message
	key     string
	began   time.Time

	// latest is the key's newest instance, and target the one that the message
	// is for. They differ for the time-out of an earlier one. Either may be empty.
	latest, target sagadb.Record
}

// apply handles m in the transaction that holds its dedup mark.
func (p *Process[S]) apply(ctx context.Context, m onceward.Message, tx transaction) error {
	route, owner := p.routes[m.Topic], m.Headers[instanceHeader]
	switch {
	case route.bind == nil && owner != "":
		// During a deploy another worker may have it.
		return fmt.Errorf("saga %s has no route for %q", p.kind, m.Topic)
	case route.bind == nil, route.timeout != (owner != ""):
		return onceward.Permanent(fmt.Errorf("saga %s has no route for the topic %q", p.kind, m.Topic))
	}
	var key string
	var handle func(context.Context, *Turn[S]) error
	// A key function that panics on a payload would do so on every attempt.
	err := safe.Call(func() (err error) {
		key, handle, err = route.bind(m.Payload)
		return err
	})
	if route.timeout {
		key = m.Key
	}
	if err = cmp.Or(err, check.Name("saga key", key, p.scheduler.core.Limits.NameBytes)); err != nil {
		return onceward.Permanent(err)
	}

	d := &delivery[S]{Process: p, tx: tx, message: m, key: key, began: time.Now()}
	if err := d.load(ctx, owner); err != nil {
		return err
	}
	switch {
	case d.target.Status == sagadb.Waiting:
		return d.run(ctx, d.target, handle)
	case route.starts:
		return d.run(ctx, d.fresh(ctx), handle)
	}
	return d.notFound(ctx, route.timeout)
}

// load locks the key, and reads its instances. id is that of a time-out's.
func (d *delivery[S]) load(ctx context.Context, id string) error {
	table := d.scheduler.table
	ops := []storage.Op{table.LockKey(d.kind, d.key, turnLimit, &d.latest)}
	if id != "" {
		// The time-out goes with the effect, as it could otherwise outlive the mark.
		ops = append(ops, table.LockID(id, &d.target), table.SpendTimeout(d.message.ID))
	}
	err := d.tx.prepare(ctx, ops...)
	if id == "" {
		d.target = d.latest
	}
	if err == nil && d.latest.Plan != "" {
		return onceward.Permanent(fmt.Errorf("the key %q belongs to a saga of steps that was also called %s", d.key, d.kind))
	}
	return err
}

// fresh returns the record of an instance that is not yet written.
func (d *delivery[S]) fresh(ctx context.Context) sagadb.Record {
	return sagadb.Record{ID: ids.NewULID().String(), Kind: d.kind, Key: d.key, Origin: d.origin(ctx), Version: -1}
}

// origin returns the context's, cut to what can be stored: it came from outside.
func (d *delivery[S]) origin(ctx context.Context) onceward.Origin {
	o, limits := onceward.OriginFrom(ctx), d.scheduler.core.Limits
	o.CorrelationID = check.Storable(o.CorrelationID, limits.NameBytes)
	if check.Origin(o, limits) != nil {
		o.TraceParent, o.TraceState = "", ""
	}
	return o
}

// turn returns a Turn on r's stored state.
func (d *delivery[S]) turn(r sagadb.Record) (t *Turn[S], err error) {
	t = &Turn[S]{Key: d.key, Message: d.message}
	if r.Version >= 0 {
		t.State, err = decodeState[S](r.State)
	}
	return t, onceward.Permanent(err)
}

// run gives the message to its handler, and to the error hook if that fails.
func (d *delivery[S]) run(ctx context.Context, r sagadb.Record, handle func(context.Context, *Turn[S]) error) error {
	play := func(ctx context.Context, fn func(context.Context, *Turn[S]) error, event EventKind, failure error) error {
		// The state's own JSON methods can panic too.
		return safe.Call(func() error {
			t, err := d.turn(r)
			if err != nil {
				return err
			}
			if err := fn(ctx, t); err != nil {
				return err
			}
			return d.commit(ctx, t, r, event, failure)
		})
	}
	ctx, end := d.scheduler.core.Observe(ctx, onceward.Operation{
		Kind: onceward.OpStep, Name: d.kind, SagaID: r.ID, Step: d.message.Topic, Message: d.message,
	})
	failure := play(ctx, handle, EventHandled, nil)
	d.tx.after(func(err error) {
		result := onceward.Result{Outcome: onceward.OutcomeDone, Err: cmp.Or(failure, err)}
		if result.Err != nil {
			result.Outcome = onceward.OutcomeFailed
		}
		end(result)
	})
	if failure == nil || d.cfg.OnError == nil || ctx.Err() != nil {
		return failure
	}
	err := play(ctx, func(ctx context.Context, t *Turn[S]) error { return d.cfg.OnError(ctx, t, failure) }, EventRecovered, failure)
	if err != nil && !strings.Contains(err.Error(), failure.Error()) {
		// As text, so that only the hook's error steers the retry.
		return fmt.Errorf("the handler failed (%s), and so did the error hook: %w", failure.Error(), err)
	}
	return err
}

func (d *delivery[S]) notFound(ctx context.Context, timeout bool) error {
	if d.target.ID != "" {
		d.note(ctx, d.target.ID, EventLate, nil)
	}
	if d.cfg.OnNotFound == nil {
		return nil
	}
	why := NotFound[S]{Completed: timeout || d.target.ID != "", Timeout: timeout}
	if d.target.ID != "" {
		final, err := d.turn(d.target)
		if err != nil {
			return err
		}
		why.Final = final.State
	}
	t := &Turn[S]{Key: d.key, Message: d.message}
	if err := d.cfg.OnNotFound(ctx, t, why); err != nil {
		return err
	}
	switch {
	case t.started && d.latest.Status == sagadb.Waiting:
		return onceward.Permanent(fmt.Errorf("the not-found hook called Start, but the key %q has a live instance", d.key))
	case t.started:
		return d.commit(ctx, t, d.fresh(ctx), EventHandled, nil)
	case len(t.timeouts) > 0:
		return onceward.Permanent(errors.New("the not-found hook requested a time-out without calling Start"))
	}
	return d.send(ctx, t)
}

// commit queues all that t did to r. After an error it has queued nothing.
func (d *delivery[S]) commit(ctx context.Context, t *Turn[S], r sagadb.Record, event EventKind, failure error) error {
	limits := d.scheduler.core.Limits
	state, err := encodeState(&t.State, limits)
	for _, timeout := range t.timeouts {
		if _, routed := d.routes[timeoutPrefix+timeout.name]; !routed {
			err = cmp.Or(err, check.Invalid("there is no OnTimeout route for the time-out %.80q", timeout.name))
		}
		err = cmp.Or(err, timeout.err, check.Size("time-out payload", len(timeout.payload), limits.PayloadBytes))
	}
	if err != nil {
		return onceward.Permanent(err)
	}
	if err := d.send(ctx, t); err != nil {
		return err
	}

	c := &sagadb.Checkpoint{Record: r, Retention: d.cfg.Retention, StateChanged: !bytes.Equal(r.State, state)}
	if c.State, c.Status = state, sagadb.Waiting; t.completed {
		c.Status = sagadb.Done
	}
	if r.Version >= 0 {
		d.tx.atCommit(d.scheduler.table.Save(c, new(sagadb.Receipt)))
	} else {
		// A rival that the snapshot hid, or that took another lock, fails this
		// with a conflict, and the message is handled again.
		d.tx.atCommit(d.scheduler.table.InsertLatest(c, d.latest.ID))
	}
	d.note(ctx, r.ID, event, failure)

	origin := d.origin(ctx)
	// Time-outs that fall due together fire in the order of their ids.
	timeoutIDs := make([]string, len(t.timeouts))
	for i := range timeoutIDs {
		timeoutIDs[i] = ids.NewULID().String()
	}
	slices.Sort(timeoutIDs)
	for i, timeout := range t.timeouts {
		m := onceward.Message{ID: timeoutIDs[i], Topic: timeout.name, Key: d.key, Payload: timeout.payload, Origin: origin}
		d.tx.atCommit(d.scheduler.table.RequestTimeout(d.kind, sagadb.Timeout{SagaID: r.ID, Message: m}, timeout.after))
		if timeout.after < max(time.Second, d.scheduler.cfg.PollInterval) { // polling finds the others in time
			d.scheduler.core.Wake(ctx, sagadb.Subject)
		}
	}
	return nil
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
