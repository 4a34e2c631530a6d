package saga

import (
	"cmp"
	"context"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/consume"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// OnUnused sets the hook for the values of sig that s accepted and never used: those
// left when a saga ends, and messages that come later. Call it before [Worker.Run].
// With no hook, such a value is logged and noted in the saga's history.
//
// fn gets the saga's key and its final state, which is zero if it has been pruned. Like
// an [InTx] action it takes effect once, with the messages that it returns. If it keeps
// failing, the value is parked among the dead letters of package dedup, in the group
// "saga:" and the kind.
func OnUnused[S, Tx, T any](s *Saga[S, Tx], sig Signal[T], fn func(ctx context.Context, tx Tx, key string, final S, value T) ([]onceward.Message, error)) error {
	if s == nil || fn == nil {
		return check.Invalid("saga: OnUnused needs a saga and a function")
	}
	return s.wrap("set a hook of", s.scheduler.configure(func() error {
		switch {
		case s.unused == nil || s.unused.signals[sig.name] == nil:
			return check.Invalid("no step awaits the signal %.80q", sig.name)
		case s.unused.hooks[sig.name] != nil:
			return check.Invalid("the signal %s has one already", sig.name)
		}
		s.unused.hooks[sig.name] = func(ctx context.Context, tx Tx, final S, m onceward.Message) ([]onceward.Message, error) {
			value, err := decodeSignal[T](m.Payload, m.Headers)
			if err != nil {
				return nil, onceward.Permanent(err)
			}
			return fn(ctx, tx, m.Key, final, value)
		}
		return nil
	}))
}

// unused handles the signals that a kind's steps will not use. They come as
// time-outs, and go through a consumer, which retries and parks them.
type unused[S, Tx any] struct {
	signals map[string]*await[S]
	hooks   map[string]func(context.Context, Tx, S, onceward.Message) ([]onceward.Message, error)
}

// unusedQueue returns the worker's queue of s's unused signals.
func (s *Saga[S, Tx]) unusedQueue() (*queue, error) {
	consumer, err := consume.NewTransactional(s.db, s.share, s.handleUnused,
		consume.Config{MaxAttempts: s.cfg.MaxAttempts, Backoff: s.cfg.Backoff, Retention: s.cfg.Retention})
	if err != nil {
		return nil, err
	}
	// Slots of its own keep a hook that hangs from holding up the steps.
	slots := &kind{limit: consumer.Concurrency(), maintain: consumer.Run}
	return s.scheduler.timeoutQueue(slots, s.kind+sagadb.HookSuffix, "", func(ctx context.Context, m onceward.Message) error {
		ctx, cancel := context.WithTimeout(ctx, turnLimit)
		defer cancel()
		return consumer.Handle(ctx, m)
	}), nil
}

func (s *Saga[S, Tx]) handleUnused(ctx context.Context, t *consume.Txn[Tx], m onceward.Message) error {
	if err := parking(ctx); err != nil {
		return err
	}
	core, table := s.scheduler.core, s.scheduler.table
	awaited := s.unused.signals[m.Topic]
	if awaited == nil { // during a deploy another worker may have it
		return fmt.Errorf("no step of saga %s awaits the signal %q", s.kind, m.Topic)
	}
	if _, err := awaited.bind(m.Payload, m.Headers); err != nil {
		return onceward.Permanent(err)
	}
	id := m.Headers[instanceHeader]
	var r sagadb.Record
	if err := t.Prepare(func() error { return s.db.Exec(ctx, t.Tx, table.FindID(id, &r), table.SpendTimeout(m.ID)) }); err != nil {
		return err
	}
	if r.Flow.Awaits() && !r.Status.Ended() && m.Headers[unreadHeader] != "" {
		// It was set aside by code that could not read it, and is still wanted.
		return senderOn(core, s.db.In(t.Tx)).send(ctx, s.kind, m.Key, SignalValue{name: m.Topic, id: m.ID, payload: m.Payload}, true)
	}

	var final S
	var err error
	if r.ID == "" {
		t.AtCommit(table.ForgetSignals(id))
	} else {
		t.AtCommit(table.Note(id, sagadb.Event{
			Kind: string(EventUnused), Step: m.Topic, MessageID: cmp.Or(m.Headers[signalIDHeader], m.ID), CorrelationID: m.Origin.CorrelationID,
		}))
		final, err = decodeState[S](r.State)
	}
	hook := s.unused.hooks[m.Topic]
	if hook == nil {
		core.Log.WarnContext(ctx, "saga: a signal was never used, and has no OnUnused hook",
			"kind", s.kind, "saga_id", id, "signal", m.Topic, "correlation_id", m.Origin.CorrelationID)
		return nil
	}
	if err != nil {
		return onceward.Permanent(err)
	}
	msgs, err := hook(ctx, t.Tx, final, m)
	if err != nil {
		return err
	}
	batch, err := outboxdb.New(core).Prepare(ctx, msgs)
	if err != nil {
		return onceward.Permanent(err)
	}
	t.AtCommit(batch.Insert())
	t.After(func(err error) { batch.Done(ctx, err) })
	return nil
}
