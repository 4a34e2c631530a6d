package prom

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/store"
)

const prefix = "onceward_"

// CollectorConfig holds the settings of a [Collector]. The zero
// CollectorConfig is fit for production.
type CollectorConfig struct {
	_ compat.Settings

	// Timeout bounds the queries of one scrape. The default is 5 s.
	Timeout time.Duration
}

// NewCollector returns the collector of db.
func NewCollector[Tx any](db *store.DB[Tx], cfg CollectorConfig) (*Collector, error) {
	if db == nil {
		return nil, check.Invalid("prom: a collector needs a database")
	}
	if err := check.Default("Timeout", &cfg.Timeout, 5*time.Second); err != nil {
		return nil, fmt.Errorf("prom: %w", err)
	}
	return &Collector{read: func() (observe.Status, error) {
		ctx, cancel := context.WithTimeout(context.Background(), cfg.Timeout)
		defer cancel()
		status, err := observe.ReadStatus(ctx, db)
		if err != nil {
			(*storage.DB[Tx])(db).Core().Log.WarnContext(ctx, "prom: a scrape has no figures from the database", "error", err)
		}
		return status, err
	}}, nil
}

// Collector is a [prometheus.Collector] of a database's [observe.Status], which
// it reads at each scrape. If that fails, the scrape goes on with onceward_up at 0.
//
// Every process reports the same figures, so combine them with max, not sum.
type Collector struct {
	read    func() (observe.Status, error)
	reading singleflight.Group // scrapes that overlap share one read, and so one connection
}

func gauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prefix+name, help, labels, nil)
}

var (
	upDesc           = gauge("up", "1 if the library's tables could be read, and otherwise 0.")
	pendingDesc      = gauge("outbox_pending", "Messages that the outbox has yet to deliver.")
	retryingDesc     = gauge("outbox_retrying", "Pending messages that have failed at least once.")
	delayedDesc      = gauge("outbox_delayed", "Messages that wait for their time.")
	parkedDesc       = gauge("outbox_parked", "Messages that the relay gave up on.")
	oldestDesc       = gauge("outbox_oldest_pending_seconds", "How long the first pending message has waited.")
	retryAgeDesc     = gauge("outbox_oldest_retrying_seconds", "The age of the first message that is being retried.")
	relaysDesc       = gauge("outbox_relays", "Relays that are running.")
	groupParkedDesc  = gauge("consumer_parked", "Messages that a consumer group gave up on.", "group")
	sagasDesc        = gauge("sagas", "Saga instances.", "kind", "status")
	sagasOverdueDesc = gauge("sagas_overdue_seconds", "The longest that a saga or a time-out has been due with no worker taking it up.")
	sagaRetryAgeDesc = gauge("sagas_oldest_retrying_seconds", "The longest that a saga's step or undo has been retried.")
)

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		upDesc, pendingDesc, retryingDesc, delayedDesc, parkedDesc, oldestDesc, relaysDesc, groupParkedDesc, sagasDesc, sagasOverdueDesc,
		retryAgeDesc, sagaRetryAgeDesc,
	} {
		descs <- desc
	}
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(metrics chan<- prometheus.Metric) {
	set := func(desc *prometheus.Desc, value float64, labels ...string) {
		metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value, labels...)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		metrics <- metric
	}
	read, err, _ := c.reading.Do("", func() (any, error) { return c.read() })
	if err != nil {
		set(upDesc, 0)
		return
	}
	s := read.(observe.Status)
	set(upDesc, 1)
	set(pendingDesc, float64(s.Pending))
	set(retryingDesc, float64(s.Retrying))
	set(delayedDesc, float64(s.Delayed))
	set(parkedDesc, float64(s.Parked))
	set(oldestDesc, s.OldestPending.Seconds())
	set(retryAgeDesc, s.OldestRetrying.Seconds())
	set(relaysDesc, float64(s.Relays))
	set(sagasOverdueDesc, s.SagasOverdue.Seconds())
	set(sagaRetryAgeDesc, s.OldestRetryingSaga.Seconds())
	for _, g := range s.Groups {
		set(groupParkedDesc, float64(g.Parked), g.Group)
	}
	for _, n := range s.Sagas {
		set(sagasDesc, float64(n.Count), n.Kind, string(n.Status))
	}
}
