package saga

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// transaction is the consumer's transaction, without its type.
type transaction struct {
	native any
	exec   storage.Exec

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

	spent int64 // how many rows a time-out had

	failure error // the handler's
	parked  error // why the turn that commits asked for an operator

	recoverable bool // the error hook would follow a failure
	wrote       bool // there is a savepoint to return to before it
	disrupted   bool // the turn's own work met a conflict or an outage
}

// errWithdrawn rolls back the delivery of a time-out whose row has gone, and nothing
// retries it. A mark would swallow the replay of one that another worker had parked.
var errWithdrawn = onceward.RetryAfter(0, errors.New("the time-out was withdrawn"))

// apply handles m in the transaction that holds its dedup mark.
func (p *Process[S]) apply(ctx context.Context, m onceward.Message, tx transaction) error {
	route, owner := p.routes[m.Topic], m.Headers[instanceHeader]
	switch {
	case parking(ctx) != nil:
		return parking(ctx)
	case m.Topic == cancelTopic && owner != "":
		return p.cancelled(ctx, m, owner, tx)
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
	case d.spent == 0 && ctx.Value(claimedKey{}) == m.ID && route.timeout:
		return errWithdrawn
	case isLive(d.target):
		return d.run(ctx, d.target, handle)
	case route.starts:
		return d.run(ctx, d.fresh(ctx), handle)
	}
	return d.notFound(ctx, route.timeout)
}

func isLive(r sagadb.Record) bool { return r.Status == sagadb.Waiting || r.Status == sagadb.Stuck }

// load locks the key, and reads its instances. id is that of a time-out's.
func (d *delivery[S]) load(ctx context.Context, id string) error {
	table := d.scheduler.table
	ops := []storage.Op{table.LockKey(d.kind, d.key, turnLimit, &d.latest)}
	if id != "" {
		// The time-out goes with the effect, as it could otherwise outlive the mark.
		ops = append(ops, table.LockID(id, &d.target), table.TakeTimeout(d.message.ID, &d.spent))
	}
	err := d.tx.prepare(ctx, ops...)
	if id == "" {
		d.target = d.latest
	}
	if err == nil && !d.latest.IsProcess() {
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

// play gives fn a Turn on r, and queues what it did.
func (d *delivery[S]) play(ctx context.Context, r sagadb.Record, event EventKind, fn func(context.Context, *Turn[S]) error) error {
	// The state's own JSON methods can panic too.
	return safe.Call(func() error {
		t, err := d.turn(r)
		if err != nil {
			return err
		}
		if err := d.lend(t, func() error { return fn(ctx, t) }); err != nil {
			return err
		}
		return d.commit(ctx, t, r, event, d.failure)
	})
}

// observe begins the operation of an instance's turn, which ends with the transaction.
func (d *delivery[S]) observe(ctx context.Context, id string) context.Context {
	core := d.scheduler.core
	ctx, end := core.Observe(ctx, onceward.Operation{Kind: onceward.OpStep, Name: d.kind, SagaID: id, Step: d.message.Topic, Message: d.message})
	d.tx.after(func(err error) {
		result := onceward.Result{Outcome: onceward.OutcomeDone, Err: cmp.Or(d.failure, err)}
		switch {
		case err == nil && d.parked != nil:
			result = onceward.Result{Outcome: onceward.OutcomeParked, Err: d.parked}
			core.Log.ErrorContext(ctx, "saga: stuck, until it is resumed",
				"kind", d.kind, "saga_id", id, "step", d.message.Topic, "correlation_id", d.origin(ctx).CorrelationID, "error", d.parked)
		case result.Err != nil:
			result.Outcome = onceward.OutcomeFailed
		}
		end(result)
	})
	return ctx
}

// run gives the message to its handler, and to the error hook if that fails.
func (d *delivery[S]) run(ctx context.Context, r sagadb.Record, handle func(context.Context, *Turn[S]) error) error {
	ctx, d.recoverable = d.observe(ctx, r.ID), d.cfg.OnError != nil
	d.failure = d.play(ctx, r, EventHandled, handle)
	if d.failure == nil || !d.recoverable || d.disrupted || ctx.Err() != nil {
		return d.failure
	}
	if err := d.undoWrites(ctx); err != nil {
		return err
	}
	err := d.play(ctx, r, EventRecovered, func(ctx context.Context, t *Turn[S]) error { return d.cfg.OnError(ctx, t, d.failure) })
	if err != nil && !strings.Contains(err.Error(), d.failure.Error()) {
		// As text, so that only the hook's error steers the retry.
		return fmt.Errorf("the handler failed (%s), and so did the error hook: %w", d.failure.Error(), err)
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
	if err := d.lend(t, func() error { return d.cfg.OnNotFound(ctx, t, why) }); err != nil {
		return err
	}
	switch {
	case t.started && isLive(d.latest):
		return onceward.Permanent(fmt.Errorf("the not-found hook called Start, but the key %q has a live instance", d.key))
	case t.started:
		r := d.fresh(ctx)
		if t.parked != nil {
			ctx = d.observe(ctx, r.ID)
		}
		return d.commit(ctx, t, r, EventHandled, nil)
	case t.parked != nil:
		return onceward.Permanent(t.parked)
	case len(t.timeouts) > 0:
		return onceward.Permanent(errors.New("the not-found hook requested a time-out without calling Start"))
	}
	return d.send(ctx, t)
}
