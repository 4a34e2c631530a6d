// Package consume applies messages once for a group. It stands apart from
// package dedup so that package saga can consume too, and have its own operations
// ride on the transaction's COMMIT.
package consume

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/fair"
	"github.com/onceward/onceward/internal/work/probation"
)

// Config is dedup.Config, where its fields are documented.
type Config struct {
	MaxAttempts   int
	Backoff       onceward.Backoff
	Retention     time.Duration
	Concurrency   int
	BatchSize     int
	LeaseTime     time.Duration
	ReplayTimeout time.Duration
}

func (cfg *Config) validate() error {
	const leastLease, century = 100 * time.Millisecond, 100 * 365 * 24 * time.Hour
	if cfg.LeaseTime > 0 && cfg.LeaseTime < leastLease {
		return check.Invalid("LeaseTime is %v, and must be at least %v", cfg.LeaseTime, leastLease)
	}
	// So that sums of durations cannot overflow.
	cfg.Retention, cfg.LeaseTime = min(cfg.Retention, century), min(cfg.LeaseTime, century)
	return cmp.Or(
		check.Default("MaxAttempts", &cfg.MaxAttempts, 20),
		check.Backoff(cfg.Backoff),
		check.Default("Retention", &cfg.Retention, 7*24*time.Hour),
		check.Default("Concurrency", &cfg.Concurrency, 16),
		check.Default("BatchSize", &cfg.BatchSize, 500),
		check.Default("LeaseTime", &cfg.LeaseTime, 10*time.Second),
		check.Default("ReplayTimeout", &cfg.ReplayTimeout, 30*time.Second),
	)
}

// Consumer is what every form of consumer shares.
type Consumer struct {
	hooks.Hooks
	group   string
	cfg     Config
	policy  blame.Policy
	judge   blame.Judge
	limits  onceward.Limits
	backend dedupdb.Backend
	slots   fair.Gate // shared by topic
	share   string    // its class, in what it shares with other parts
	court   probation.Court

	reminder   blame.Reminder
	slowWrites atomic.Int32 // how often the write of a whole message has run out of time

	// leased says that its claims show which messages were being handled at a crash.
	leased bool

	// apply is the part that differs between the forms.
	apply func(context.Context, *delivery) result
}

func newConsumer(store *dedupdb.Store, group string, hasHandler bool, cfg Config) (*Consumer, error) {
	backend, h, limits := store.Parts()
	if backend == nil {
		return nil, check.Invalid("the store was not made by a constructor")
	}
	if !hasHandler {
		return nil, check.Invalid("the handler is nil")
	}
	// A number that the user chose is for one topic to use in full, until there is another.
	chosen := cfg.Concurrency != 0
	if err := cmp.Or(check.Name("group", group, limits.NameBytes), cfg.validate()); err != nil {
		return nil, err
	}
	c := &Consumer{
		Hooks: h, group: group, cfg: cfg, limits: limits, backend: backend,
		policy: blame.Policy{MaxAttempts: cfg.MaxAttempts, Backoff: cfg.Backoff},
		slots:  fair.Gate{Trusting: chosen}, share: "group:" + group, court: backend.Court(group),
	}
	c.slots.Resize(cfg.Concurrency)
	return c, nil
}

// Concurrency is the most messages that c handles at once.
func (c *Consumer) Concurrency() int { return c.cfg.Concurrency }

// delivery is one call to apply a message.
type delivery struct {
	message onceward.Message
	mark    dedupdb.Mark
	arrived time.Time

	// refusal stands in for the handler's error when the message is unfit.
	refusal error
}

// result is how a delivery ended.
type result struct {
	outcome onceward.Outcome
	err     error
	delay   time.Duration
}

// settled reports whether the transport may forget the message.
func (r result) settled() bool {
	return r.outcome == onceward.OutcomeDone || r.outcome == onceward.OutcomeDuplicate || r.outcome == onceward.OutcomeParked
}

// Handle is an onceward.Handler. It returns nil or an onceward.RetryError.
func (c *Consumer) Handle(ctx context.Context, m onceward.Message) error {
	m, refusal := c.admit(m)
	r := c.deliver(ctx, m, refusal)
	if r.settled() {
		return nil
	}
	return onceward.RetryAfter(r.delay, fmt.Errorf("dedup: group %s: %w", c.group, r.err))
}

// originalIDHeader keeps an id that could not be stored as one.
const originalIDHeader = "onceward-original-id"

// admit returns m with an id that can be stored, and the reason to park it if
// there is one.
func (c *Consumer) admit(m onceward.Message) (onceward.Message, error) {
	err := check.Name("message id", m.ID, c.limits.NameBytes)
	switch {
	case m.ID == "":
		m.ID = "missing-" + ids.NewULID().String()
	case err != nil:
		headers := map[string]string{}
		maps.Copy(headers, m.Headers)
		headers[originalIDHeader] = m.ID
		// A digest, so that copies still share an id and no other message does.
		m.ID, m.Headers = fmt.Sprintf("sha256-%x", sha256.Sum256([]byte(m.ID))), headers
	}
	return m, onceward.Permanent(cmp.Or(err,
		check.Text("message topic", m.Topic, c.limits.NameBytes),
		check.Size("message payload", len(m.Payload), c.limits.PayloadBytes)))
}

func (c *Consumer) deliver(ctx context.Context, m onceward.Message, refusal error) result {
	ctx, suspect := probation.Take(storage.WithShare(onceward.CausedBy(ctx, m), c.share))
	d := &delivery{message: m, refusal: refusal, arrived: time.Now(), mark: dedupdb.Mark{
		ID: m.ID, Group: c.group, Retention: c.cfg.Retention,
		Topic:         check.Storable(m.Topic, c.limits.NameBytes),
		CorrelationID: check.Storable(m.Origin.CorrelationID, c.limits.NameBytes),
	}}
	ctx, end := c.Observe(ctx, onceward.Operation{Kind: onceward.OpConsume, Name: c.group, Message: m})
	apply := c.apply
	if suspect && !c.leased {
		apply = c.applySuspect
	}
	r := apply(ctx, d)
	end(onceward.Result{Outcome: r.outcome, Err: r.err})
	if r.err != nil {
		c.report(ctx, d, r)
	}
	if !r.settled() {
		c.keep(ctx, d, r)
	}
	return r
}

func (c *Consumer) report(ctx context.Context, d *delivery, r result) {
	// The mark's fields are bounded, and the message's may not be.
	named := onceward.Message{ID: d.mark.ID, Topic: d.mark.Topic, Origin: onceward.Origin{CorrelationID: d.mark.CorrelationID}}
	attrs := []any{"group", c.group, hooks.MessageAttr(named), "error", r.err}
	switch {
	case r.outcome == onceward.OutcomeParked:
		c.Log.ErrorContext(ctx, "dedup: message parked", attrs...)
	case r.outcome == onceward.OutcomeFailed:
		c.Log.WarnContext(ctx, "dedup: message failed, and will be tried again", append(attrs, "retry_in", r.delay)...)
	case !d.message.CreatedAt.IsZero() && ctx.Err() == nil && c.reminder.Due(d.mark.Topic, time.Since(d.message.CreatedAt)):
		c.Log.WarnContext(ctx, "dedup: an old message was put off, and spends no attempts", append(attrs, "created_at", d.message.CreatedAt)...)
	case errors.Is(r.err, onceward.ErrUnavailable) && ctx.Err() == nil:
		c.Log.WarnContext(ctx, "dedup: message put off by an outage", attrs...)
	default:
		c.Log.DebugContext(ctx, "dedup: message put off", attrs...)
	}
}
