package prom

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
)

// Config holds the settings of an [Observer]. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// MaxNames is the most topics, groups, operations, saga steps or signals that
	// one metric tells apart. Any more are counted together, as "other". The
	// default is 100.
	MaxNames int
}

// Observer is a [onceward.Observer] and a [prometheus.Collector]. Give it to a
// store or a broker in its Config, and register it.
type Observer struct {
	families map[onceward.OperationKind]*family
}

// NewObserver returns an observer that has seen nothing.
func NewObserver(cfg Config) (*Observer, error) {
	if err := check.Default("MaxNames", &cfg.MaxNames, 100); err != nil {
		return nil, fmt.Errorf("prom: %w", err)
	}
	o := &Observer{families: map[onceward.OperationKind]*family{}}
	for kind, d := range descriptions {
		o.families[kind] = newFamily(d, cfg.MaxNames)
	}
	return o, nil
}

// Observe implements [onceward.Observer].
func (o *Observer) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	f := o.families[op.Kind]
	if f == nil {
		return ctx, func(onceward.Result) {}
	}
	n := name{op.Name, op.Step}
	if op.Kind == onceward.OpSignal {
		n = name{op.Name, op.Message.Topic}
	}
	s, created, began, waited := f.series(n), op.Message.CreatedAt, time.Now(), op.Waited
	return ctx, func(r onceward.Result) { s.record(r.Outcome, created, began, waited) }
}

// Describe implements [prometheus.Collector].
func (o *Observer) Describe(descs chan<- *prometheus.Desc) {
	for _, f := range o.families {
		for _, c := range f.collectors() {
			c.Describe(descs)
		}
	}
}

// Collect implements [prometheus.Collector].
func (o *Observer) Collect(metrics chan<- prometheus.Metric) {
	for _, f := range o.families {
		for _, c := range f.collectors() {
			c.Collect(metrics)
		}
	}
}
