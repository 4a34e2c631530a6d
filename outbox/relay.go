package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/suspectdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/store"
)

// RelayConfig holds the settings of a [Relay]. The zero RelayConfig is fit for
// production.
type RelayConfig struct {
	_ compat.Settings

	// Concurrency is the most calls to the publisher in flight, each for a
	// different key. One topic may have all but an eighth of them, and never all
	// of three or more, so that one which hangs leaves room. The default is 512.
	Concurrency int

	// TopicConcurrency is the most calls in flight for each topic that it names,
	// for a provider that has a limit of its own. Each relay counts for itself.
	TopicConcurrency map[string]int

	// MaxAttempts is how many rejections park a message. The default is 20.
	MaxAttempts int

	// Backoff spaces out the tries of one message.
	Backoff onceward.Backoff

	// ReleaseParkedKeys lets the messages behind a parked one go on without
	// it, even if it was parked before this was set. By default they wait until
	// it is replayed or discarded.
	ReleaseParkedKeys bool

	// PublishTimeout bounds one call to the publisher. A call that runs out of
	// time is taken for an outage, and spends no attempt. The default is 30 s.
	PublishTimeout time.Duration

	// PollInterval is how often an idle relay looks for work that it was not
	// woken for. The default is 250 ms.
	PollInterval time.Duration

	// LeaseTime is how long a dead relay keeps its share of the work from the
	// others. The default is 5 s. A relay whose lease keeps lapsing doubles it, up to 30 s.
	LeaseTime time.Duration

	// ShutdownTimeout is how long calls to the publisher may go on after Run's
	// context ends. One that then ignores its own for a second is abandoned. The
	// default is 5 s.
	ShutdownTimeout time.Duration
}

// Relay delivers the outbox's messages, and deletes them once delivered. Run as
// many as you like, in any processes: they divide the keys between them. All
// the relays of one outbox must publish to the same destination.
type Relay struct {
	core      *storage.Core
	table     outboxdb.Table
	publisher onceward.Publisher
	cfg       RelayConfig
	judge     blame.Judge
	reminder  blame.Reminder
	notes     *suspectdb.Table
}

// NewRelay returns a relay from db's outbox to publisher.
func NewRelay[Tx any](db *store.DB[Tx], publisher onceward.Publisher, cfg RelayConfig) (*Relay, error) {
	if db == nil || publisher == nil {
		return nil, check.Invalid("outbox: a relay needs a database and a publisher")
	}
	err := cmp.Or(
		check.Default("Concurrency", &cfg.Concurrency, 512),
		check.Default("MaxAttempts", &cfg.MaxAttempts, 20),
		check.Backoff(cfg.Backoff),
		check.Default("PublishTimeout", &cfg.PublishTimeout, 30*time.Second),
		check.Default("PollInterval", &cfg.PollInterval, 250*time.Millisecond),
		check.Default("LeaseTime", &cfg.LeaseTime, 5*time.Second),
		check.Default("ShutdownTimeout", &cfg.ShutdownTimeout, 5*time.Second),
	)
	cfg.TopicConcurrency = maps.Clone(cfg.TopicConcurrency)
	for topic, limit := range cfg.TopicConcurrency {
		if limit < 1 {
			err = cmp.Or(err, check.Invalid("TopicConcurrency is %d for %.80q, and must be at least 1", limit, topic))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("outbox: %w", err)
	}
	core := (*storage.DB[Tx])(db).Core()
	return &Relay{core: core, table: outboxdb.New(core), notes: suspectdb.New(core, "outbox"), publisher: publisher, cfg: cfg}, nil
}

// Run delivers messages until ctx ends. It then lets the calls in flight
// finish, records them, hands its keys to the other relays and returns nil.
// It outlasts outages of the database and of the destination, and returns an
// error only if the tables are missing or from an incompatible release.
func (r *Relay) Run(ctx context.Context) error {
	fresh, held := r.core.Watch(outboxdb.Subject), r.core.Watch(outboxdb.HeldSubject)
	defer fresh.Close()
	defer held.Close()
	publishing, cancel := loop.Grace(ctx, r.cfg.ShutdownTimeout)
	defer cancel()

	ttl := &leaseTime{least: r.cfg.LeaseTime, now: r.cfg.LeaseTime}
	for failures := 1; ; failures++ {
		if err := migrate.Check(ctx, r.core); err != nil {
			return fmt.Errorf("outbox: %w", err)
		}
		membership := newMembership(r, ttl)
		err := membership.join(ctx)
		if err == nil {
			failures = 1
			err = newDispatcher(r, membership, newPool(publishing, r, membership.valid), fresh, held).run(ctx)
		}
		if ctx.Err() == nil {
			r.core.Log.WarnContext(ctx, "outbox: the relay has no lease, and will ask for another", "error", err)
		}
		if !loop.Sleep(ctx, retryDelay(failures)) {
			return nil
		}
	}
}

// retryDelay is the wait after an outage has been seen so many times in a row.
func retryDelay(failures int) time.Duration {
	return onceward.Backoff{Initial: 100 * time.Millisecond, Max: 2 * time.Second}.Delay(failures)
}

// publish tries e once, in a context that has the call's deadline, and leaves the verdict
// in it. A refusal, if there is one, stands in for the call.
func (r *Relay) publish(ctx context.Context, e *entry, refusal error) {
	m := e.Message
	ctx, end := r.observe(ctx, &m)
	defer r.decide(ctx, e, end)
	if e.err = cmp.Or(refusal, onceward.Permanent(e.Damage)); e.err != nil {
		return
	}
	r.core.Turns.Yield(ctx)
	e.err = errExited
	e.err = safe.Call(func() error { return r.publisher.Publish(ctx, m) })
}

var errExited = errors.New("the publisher ended its goroutine, as t.Fatal does")

func (r *Relay) decide(ctx context.Context, e *entry, end func(onceward.Result)) {
	m := e.Message
	found := r.judge.Blame(ctx, blame.Try{Work: m.ID, Err: e.err, Overrun: blame.OverrunIsOutage})
	e.verdict, e.err = blame.Policy{MaxAttempts: r.cfg.MaxAttempts, Backoff: r.cfg.Backoff}.Apply(found, e.Attempts), found.Err
	end(onceward.Result{Outcome: e.verdict.Outcome, Err: e.err})

	switch e.verdict.Outcome {
	case onceward.OutcomeFailed:
		r.core.Log.WarnContext(ctx, "outbox: a message was rejected, and will be tried again",
			hooks.MessageAttr(m), "attempts", e.verdict.Attempts, "delay", e.verdict.Delay, "error", e.err)
	case onceward.OutcomeParked:
		r.core.Log.ErrorContext(ctx, "outbox: a message was parked", hooks.MessageAttr(m), "attempts", e.verdict.Attempts, "error", e.err)
	}
}

// observe begins the operation, and moves m into the observer's trace.
func (r *Relay) observe(ctx context.Context, m *onceward.Message) (context.Context, func(onceward.Result)) {
	ctx = onceward.WithOrigin(ctx, m.Origin)
	ctx, end := r.core.Observe(ctx, onceward.Operation{Kind: onceward.OpPublish, Name: m.Topic, Message: *m})
	traced := onceward.OriginFrom(ctx)
	m.Origin.TraceParent, m.Origin.TraceState = traced.TraceParent, traced.TraceState
	return ctx, end
}
