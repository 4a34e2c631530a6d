package saga

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/consume"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// ProcessConfig holds the hooks and settings of a [Process]. The zero
// ProcessConfig is fit for production.
type ProcessConfig[S any] struct {
	_ compat.Settings

	// OnError is called when a handler fails, panics, or leaves a state or a
	// message that cannot be stored. It gets a fresh Turn, as the handler found
	// it. If it returns nil, what it did is committed in the handler's place.
	// Otherwise, and with no hook, the message is retried and then parked.
	OnError func(ctx context.Context, t *Turn[S], err error) error

	// OnNotFound is called for a message or a time-out with no live instance,
	// on a Turn with the zero state. It may send messages, call [Turn.Start],
	// or return an error to have the message retried, say because it overtook
	// the one that starts its instance. With no hook the message is ignored.
	OnNotFound func(ctx context.Context, t *Turn[S], why NotFound[S]) error

	// OnCancel is called once after [Instances.Cancel] has ended an instance, on a
	// Turn with its state, even if the key has a newer one. It can compensate: send
	// messages, change the final state and call [InTurn]. It cannot request a
	// time-out. If it fails it is retried and then parked, as a time-out is.
	OnCancel func(ctx context.Context, t *Turn[S]) error

	// MaxAttempts is how many failures park a message or a time-out among the
	// dead letters of package dedup, in the group "saga:" and the kind. The
	// default is 20.
	MaxAttempts int

	// Backoff spaces out the attempts. The default is one second, doubling to
	// five minutes.
	Backoff onceward.Backoff

	// Retention is how long a completed instance, its history and the ids of
	// handled messages are kept. The default is 30 days.
	Retention time.Duration

	// Concurrency is the most messages handled at once, each on a connection.
	// The default is 16.
	Concurrency int
}

// Process is a kind of saga that is driven by messages, whose state has type S
// and is stored as JSON. An instance handles one message at a time, and each
// message once. It is safe for concurrent use.
type Process[S any] struct {
	scheduler *scheduler
	kind      string
	cfg       ProcessConfig[S]
	routes    map[string]Route[S]
	consumer  *consume.Consumer
}

// NewProcess defines a kind of message-driven saga on w. The kind is named like
// a step. Give [Process.Handle] to a router or a broker. The worker fires the
// time-outs, and a relay sends the messages.
func NewProcess[S, Tx any](w *Worker[Tx], kind string, routes []Route[S], cfg ProcessConfig[S]) (*Process[S], error) {
	if w == nil {
		return nil, check.Invalid("saga: the worker is nil")
	}
	p := &Process[S]{scheduler: w.scheduler, kind: kind, cfg: cfg, routes: map[string]Route[S]{}}
	if err := defineProcess(p, w.db, routes); err != nil {
		return nil, fmt.Errorf("saga: define %.80q: %w", kind, err)
	}
	return p, nil
}

func defineProcess[S, Tx any](p *Process[S], db *storage.DB[Tx], routes []Route[S]) error {
	err := cmp.Or(
		checkName("the kind", p.kind),
		check.Default("Retention", &p.cfg.Retention, defaultRetention))
	for _, r := range routes {
		err = cmp.Or(err, p.add(r))
	}
	if err == nil && !slices.ContainsFunc(routes, func(r Route[S]) bool { return r.starts }) {
		err = check.Invalid("it needs a route made with StartOn")
	}
	if err != nil {
		return err
	}
	p.consumer, err = consume.NewTransactional(db, "saga:"+p.kind, func(ctx context.Context, t *consume.Txn[Tx], m onceward.Message) error {
		return p.apply(ctx, m, transaction{
			native: t.Tx, exec: db.In(t.Tx),
			prepare: func(ctx context.Context, ops ...storage.Op) error {
				return t.Prepare(func() error { return db.Exec(ctx, t.Tx, ops...) })
			},
			atCommit: t.AtCommit, after: t.After,
		})
	}, consume.Config{MaxAttempts: p.cfg.MaxAttempts, Backoff: p.cfg.Backoff, Retention: p.cfg.Retention, Concurrency: p.cfg.Concurrency})
	if err != nil {
		return err
	}
	// A time-out's lease is not renewed, so it should not wait for the consumer.
	slots := &kind{limit: p.consumer.Concurrency(), maintain: p.consumer.Run}
	return p.scheduler.define(
		p.scheduler.timeoutQueue(slots, p.kind, timeoutPrefix, p.fire),
		p.scheduler.timeoutQueue(slots, p.kind+sagadb.HookSuffix, hookPrefix, p.fireHook))
}

func (p *Process[S]) add(r Route[S]) error {
	name, reserved := strings.CutPrefix(r.topic, timeoutPrefix)
	_, taken := p.routes[r.topic]
	p.routes[r.topic] = r
	switch {
	case r.bind == nil:
		return check.Invalid("the route for %.80q lacks a function", r.topic)
	case taken:
		return check.Invalid("there are two routes for %.80q", r.topic)
	case r.timeout:
		return checkName("a time-out's name", name)
	case reserved:
		return check.Invalid("the topic %.80q begins with %q, which is kept for time-outs", r.topic, timeoutPrefix)
	case slices.ContainsFunc(strings.Split(r.topic, "."), func(word string) bool { return word == "*" || word == "#" }):
		return check.Invalid("the topic %.80q is a pattern, and a route takes one topic", r.topic)
	}
	return check.Name("a route's topic", r.topic, p.scheduler.core.Limits.NameBytes)
}

// Topics returns the topics that p has routes for, to bind it to.
func (p *Process[S]) Topics() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.routes)), func(topic string) bool { return p.routes[topic].timeout })
}

// Handle is an [onceward.Handler], with the contract of a dedup consumer's. A
// message that is malformed, has no key or has no route is parked with its cause.
func (p *Process[S]) Handle(ctx context.Context, m onceward.Message) error {
	if _, forged := m.Headers[instanceHeader]; forged {
		// Only the worker may speak for a time-out or a cancel.
		m.Headers = maps.Clone(m.Headers)
		delete(m.Headers, instanceHeader)
	}
	return p.consume(ctx, m)
}

// claimedKey holds the id of a time-out that was read from its row. A replay has none.
type claimedKey struct{}

func (p *Process[S]) fire(ctx context.Context, m onceward.Message) error {
	return p.consume(context.WithValue(ctx, claimedKey{}, m.ID), m)
}

// consume sets a deadline, so that a handler that is always too slow spends its
// attempts.
func (p *Process[S]) consume(ctx context.Context, m onceward.Message) error {
	ctx, cancel := context.WithTimeout(ctx, turnLimit)
	defer cancel()
	return p.consumer.Handle(ctx, m)
}

// Get returns key's latest instance and its state, or [onceward.ErrNotFound].
func (p *Process[S]) Get(ctx context.Context, key string) (Instance, S, error) {
	instance, state, err := getByKey[S](ctx, p.scheduler.core, p.kind, key)
	if err != nil {
		err = fmt.Errorf("saga: get %s: %w", p.kind, err)
	}
	return instance, state, err
}
