package prom

import (
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
)

// description names the metrics of one kind of operation. Dashboards depend on
// these names, so they never change.
type description struct {
	total, what string
	duration    string // empty if it is not timed
	lag         string // empty if it has no lag
	wait        string // empty unless it is observed once it is over
	labels      []string
	outcomes    []onceward.Outcome // exported from the start, so that a rate sees the first of each
}

const (
	done       = onceward.OutcomeDone
	duplicate  = onceward.OutcomeDuplicate
	inProgress = onceward.OutcomeInProgress
	conflict   = onceward.OutcomeConflict
	failed     = onceward.OutcomeFailed
	deferred   = onceward.OutcomeDeferred
	parked     = onceward.OutcomeParked
	expired    = onceward.OutcomeExpired
)

var descriptions = map[onceward.OperationKind]description{
	onceward.OpRequest: {
		total: "requests", what: "idempotent requests", duration: "request",
		labels: []string{"operation"}, outcomes: []onceward.Outcome{done, duplicate, inProgress, conflict, failed},
	},
	onceward.OpEnqueue: {
		total: "enqueued", what: "writes of a message to the outbox",
		labels: []string{"topic"}, outcomes: []onceward.Outcome{done, failed},
	},
	onceward.OpPublish: {
		total: "dispatched", what: "tries to hand a message to its destination", duration: "dispatch", lag: "dispatch",
		labels: []string{"topic"}, outcomes: []onceward.Outcome{done, failed, deferred, parked},
	},
	onceward.OpReceive: {
		total: "received", what: "deliveries from a broker",
		labels: []string{"queue"}, outcomes: []onceward.Outcome{done, failed, deferred, parked},
	},
	onceward.OpConsume: {
		total: "processed", what: "tries to apply a message", duration: "process", lag: "process",
		labels: []string{"group"}, outcomes: []onceward.Outcome{done, duplicate, inProgress, failed, deferred, parked},
	},
	onceward.OpStart: {
		total: "saga_starts", what: "calls to start a saga",
		labels: []string{"kind"}, outcomes: []onceward.Outcome{done, duplicate, conflict, failed},
	},
	onceward.OpStep: {
		total: "saga_steps", what: "tries of a saga's step", duration: "saga_step",
		labels: []string{"kind", "step"}, outcomes: []onceward.Outcome{done, failed, deferred, parked},
	},
	onceward.OpUndo: {
		total: "saga_undos", what: "tries of a saga's undo", duration: "saga_undo",
		labels: []string{"kind", "step"}, outcomes: []onceward.Outcome{done, failed, deferred, parked},
	},
	onceward.OpSignal: {
		total: "saga_signals", what: "calls to send a saga a signal",
		labels: []string{"kind", "signal"}, outcomes: []onceward.Outcome{done, duplicate, conflict, failed},
	},
	onceward.OpWait: {
		total: "saga_waits", what: "finished waits of a saga's step", wait: "saga_wait",
		labels: []string{"kind", "step"}, outcomes: []onceward.Outcome{done, expired, failed},
	},
}

const hour, day = 3600, 24 * 3600

var (
	durationBuckets = []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}
	lagBuckets      = slices.Concat(durationBuckets, []float64{60, 300, 1800})
	waitBuckets     = []float64{.005, .025, .1, .5, 2.5, 10, 60, 300, 1800, hour, 4 * hour, 12 * hour, day, 2 * day, 3 * day, 7 * day, 30 * day}
)

// name is the values of a family's labels.
type name [2]string

var otherName = name{"other", "other"}

const longestLabel = 255

// family is the metrics of one kind of operation.
type family struct {
	description
	totals                 *prometheus.CounterVec
	durations, lags, waits *prometheus.HistogramVec // any may be nil

	known sync.Map // name to *series
	other func() *series

	mu   sync.Mutex
	room int
}

func newFamily(d description, maxNames int) *family {
	histogram := func(stem, suffix, help string, buckets []float64, more ...string) *prometheus.HistogramVec {
		if stem == "" {
			return nil
		}
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: prefix + stem + suffix, Help: help, Buckets: buckets}, slices.Concat(d.labels, more))
	}
	f := &family{
		description: d, room: maxNames,
		totals: prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + d.total + "_total", Help: "Number of " + d.what + ", by outcome."},
			slices.Concat(d.labels, []string{"outcome"})),
		durations: histogram(d.duration, "_duration_seconds", "Duration of "+d.what+".", durationBuckets),
		lags:      histogram(d.lag, "_lag_seconds", "Time from enqueueing to the end of successful "+d.what+".", lagBuckets),
		waits:     histogram(d.wait, "_duration_seconds", "Duration of "+d.what+", by outcome.", waitBuckets, "outcome"),
	}
	f.other = sync.OnceValue(func() *series { return f.newSeries(otherName) })
	return f
}

func (f *family) collectors() []prometheus.Collector {
	all := []prometheus.Collector{f.totals}
	for _, h := range []*prometheus.HistogramVec{f.durations, f.lags, f.waits} {
		if h != nil {
			all = append(all, h)
		}
	}
	return all
}

func (f *family) series(n name) *series {
	if s, ok := f.known.Load(n); ok {
		return s.(*series)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if s, ok := f.known.Load(n); ok {
		return s.(*series)
	}
	if f.room == 0 {
		return f.other()
	}
	f.room--
	s := f.newSeries(n)
	f.known.Store(n, s)
	return s
}

// series is a family's metrics for one name, looked up once.
type series struct {
	totals        *prometheus.CounterVec // by outcome
	usual         map[onceward.Outcome]prometheus.Counter
	duration, lag prometheus.Observer
	waits         prometheus.ObserverVec // by outcome
}

func (f *family) newSeries(n name) *series {
	labels := prometheus.Labels{}
	for i, label := range f.labels {
		labels[label] = check.Storable(n[i], longestLabel) // the client panics on what is not UTF-8
	}
	s := &series{totals: f.totals.MustCurryWith(labels), usual: map[onceward.Outcome]prometheus.Counter{}}
	for _, outcome := range f.outcomes {
		s.usual[outcome] = s.totals.WithLabelValues(string(outcome))
	}
	if f.durations != nil {
		s.duration = f.durations.With(labels)
	}
	if f.lags != nil {
		s.lag = f.lags.With(labels)
	}
	if f.waits != nil {
		s.waits = f.waits.MustCurryWith(labels)
	}
	return s
}

func (s *series) record(outcome onceward.Outcome, created, began time.Time, waited time.Duration) {
	counter := s.usual[outcome]
	if counter == nil {
		counter = s.totals.WithLabelValues(string(outcome))
	}
	counter.Inc()
	if s.waits != nil {
		s.waits.WithLabelValues(string(outcome)).Observe(max(waited, 0).Seconds())
	}
	if s.duration == nil {
		return
	}
	now := time.Now()
	s.duration.Observe(now.Sub(began).Seconds())
	if s.lag != nil && outcome == done && !created.IsZero() {
		s.lag.Observe(max(now.Sub(created), 0).Seconds())
	}
}
