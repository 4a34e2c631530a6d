package console

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/saga"
)

type overview struct {
	observe.Status
	AllParked, Stuck, UnderWay int64

	Concerns []concern
	Windows  []choice
	Charts   []chart
}

// choice is one of a row of links that narrow a page.
type choice struct {
	Label, Count, Link string
	Chosen             bool
}

func (c *Console) overview(ctx context.Context, p *page) error {
	names, name := []string{"15m", "1h", "6h", "24h"}, cmp.Or(p.Params.Get("window"), "1h")
	length, err := time.ParseDuration(name)
	if err != nil || !slices.Contains(names, name) {
		return check.Invalid("window is %.20q, and must be one of %v", name, names)
	}
	status, err := c.status(ctx, p.Now)
	if err != nil {
		return err
	}
	o := overview{Status: status, AllParked: allParked(status), Concerns: concerns(status)}
	for _, n := range status.Sagas {
		if n.Status == saga.StatusStuck {
			o.Stuck += n.Count
		} else if !sagadb.Status(n.Status).Ended() && !strings.HasSuffix(n.Kind, sagadb.BranchSuffix) {
			o.UnderWay += n.Count
		}
	}
	for _, n := range names {
		o.Windows = append(o.Windows, choice{Label: n, Link: p.Here("window", n), Chosen: n == name})
	}
	o.Charts, err = c.charts(ctx, window{p.Now, length})
	p.Body = o
	return err
}

func (c *Console) charts(ctx context.Context, w window) ([]chart, error) {
	processed, published, err := c.readLags(ctx, w)
	if err != nil {
		return nil, err
	}
	samples := c.samples.all()
	backlog := w.draw("Backlog", "The peak of the messages waiting, since this console started.", counts(),
		w.peaks("pending", samples, func(s sample) int64 { return s.pending }),
		w.peaks("parked", samples, func(s sample) int64 { return s.parked }))

	lags, caption := processed, "From a message's creation until a consumer processed it."
	if len(lags) == 0 {
		lags, caption = published, "From a message's creation until it was published."
	}
	lines := []series{lags.percentile("median", 50), lags.percentile("p95", 95)}
	if len(lags) == 0 {
		caption = "The age of the oldest pending message. observe/lag adds percentiles."
		lines = []series{w.peaks("oldest", samples, func(s sample) int64 { return int64(s.oldest) })}
	}
	return []chart{backlog, w.draw("Lag", caption, durations(), lines...)}, nil
}

// concern is something that needs a person, or soon may.
type concern struct{ Tone, What, Advice, Link string }

// late is how long work may wait before it is a concern.
const late = time.Minute

// concerns returns the worst first.
func concerns(s observe.Status) (all []concern) {
	add := func(tone, what, advice, link string) { all = append(all, concern{tone, what, advice, link}) }
	if s.Pending > 0 && s.Relays == 0 {
		add("bad", "No relay is running", "The outbox holds "+several(s.Pending, "message")+". Start the service that runs the relay.", "")
	}
	for _, n := range s.Sagas {
		if n.Status == saga.StatusStuck {
			add("bad", several(n.Count, n.Kind+" saga")+" stuck", "Something failed for good or was parked, a deadline passed, or a child is stuck. Fix the cause, then resume.",
				link("sagas", "status", "stuck", "kind", n.Kind))
		}
	}
	if s.Parked > 0 {
		add("bad", several(s.Parked, "message")+" parked in the outbox", "The relay gave up, or an operator parked it. Later messages with the same key may be held back.",
			link("parked", "from", "outbox"))
	}
	for _, g := range s.Groups {
		add("bad", several(g.Parked, "message")+" parked by "+g.Group, "The consumer gave up. Fix the cause, then replay.",
			link("parked", "group", g.Group))
	}
	retrying := several(s.Retrying, "message") + " being retried"
	if s.OldestRetrying > inspect.LongRetry {
		add("bad", retrying+", the oldest for "+span(s.OldestRetrying), "Later messages with the same key are held back. Fix the cause, or park it.", link("outbox"))
	}
	sagaRetrying, retryingSagas := "A saga has been retried for "+span(s.OldestRetryingSaga), link("sagas", "retrying", "yes")
	if s.OldestRetryingSaga > inspect.LongRetry {
		add("bad", sagaRetrying, "A step or an undo keeps failing. Fix the cause, or park the saga.", retryingSagas)
	}
	if s.OldestPending > late && s.Relays > 0 {
		add("warn", "The oldest message has waited "+span(s.OldestPending), "Its destination is down or slow, or a failing message holds back its key.", "")
	}
	if s.SagasOverdue > late {
		add("warn", "Sagas are "+span(s.SagasOverdue)+" overdue", "No worker has taken them up. Check that one is running, and knows their kind.", link("sagas"))
	}
	if s.Retrying > 0 && s.OldestRetrying <= inspect.LongRetry {
		add("warn", retrying, "The relay failed to publish, and will try again by itself.", link("outbox"))
	}
	if s.OldestRetryingSaga > late && s.OldestRetryingSaga <= inspect.LongRetry {
		add("warn", sagaRetrying, "A step or an undo failed, and a worker will try again by itself.", retryingSagas)
	}
	return all
}
