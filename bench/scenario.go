package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
)

// scenario is one piece of work, done by several subjects.
type scenario struct {
	name     string
	unit     string // per_s, or ms
	subjects []subject
	targets  []target
	ceilings []ceiling

	statistic string // of a trial's times, if the figure is not their median

	rounds int // at most this many, if set, for slow scenarios

	// brief, if set, is how many trials of about half a second make a round. They
	// use the same tables, and even out a drift in the machine's speed.
	brief int
}

// subject is one way of doing a scenario's work. open prepares tables in an
// empty schema, and returns the timed part.
type subject struct {
	name string
	open opener
}

type (
	opener func(context.Context, *site) (trial, error)
	trial  func(context.Context) (sample, error)
)

// sample is the result of one trial: the scenario's figure, and others by name.
type sample struct {
	value float64
	notes map[string]float64
}

// target asks that a subject be at least so many times as good as the best of others.
// With no times, it only asks for the ratio.
type target struct {
	subject string
	times   float64
	others  []string
}

// ceiling asks that a note of every subject be under a figure.
type ceiling struct {
	note  string
	under float64
}

func ahead(times float64, others ...string) target { return target{"onceward", times, others} }

func peerScenarios() []scenario {
	peers := []string{"watermill", "river"}
	return []scenario{
		{name: "enqueue", unit: "per_s", brief: 8, targets: []target{ahead(0.92, "handwritten"), ahead(1, peers...)}, subjects: []subject{
			{"onceward", enqueueRate(openOnceward)},
			{"watermill", enqueueRate(openWatermill(0, 0))},
			{"river", enqueueRate(openRiver(0))},
			{"handwritten", enqueueRate(openHandwritten)},
		}},
		{name: "drain", unit: "per_s", targets: []target{ahead(4, peers...)}, subjects: append(drainers(0),
			subject{"handwritten", drainRate(openHandwritten, 0)})},
		{name: "drain-ordered", unit: "per_s", targets: []target{ahead(3, peers...)}, subjects: drainers(1000)},
		{name: "rabbitmq", unit: "per_s", rounds: 3, targets: []target{ahead(5, "watermill")}, subjects: []subject{
			{"onceward", rabbitRate(openOnceward, oncewardToRabbit)},
			{"watermill", rabbitRate(openWatermill(watermillBatch, watermillPoll), watermillToRabbit)},
		}},
		{name: "latency", unit: "ms", rounds: 3, targets: []target{ahead(1, peers...)}, subjects: []subject{
			{"onceward", latency(openOnceward)},
			{"watermill", latency(openWatermill(watermillBatch, fastestPoll))},
			{"river", latency(openRiver(fastestPoll))},
			{"handwritten", latency(openHandwritten)},
		}},
		{name: "create", unit: "per_s", brief: 8, targets: []target{ahead(1.5, "classic")}, subjects: []subject{
			{"onceward", oncewardCreate},
			{"classic", classicCreate},
			{"handwritten", handwrittenCreate},
		}},
		{name: "dedup-batch", unit: "per_s", brief: 4, targets: []target{ahead(10, "classic")}, subjects: []subject{
			{"onceward", oncewardDedup},
			{"classic", classicDedup},
		}},
		{name: "saga", unit: "per_s", brief: 4, targets: []target{ahead(6, "dbos")}, subjects: []subject{
			{"onceward", oncewardSaga},
			{"dbos", dbosSaga},
		}},
		{name: "signal", unit: "per_s", brief: 4, targets: []target{ahead(3, "dbos")}, subjects: []subject{
			{"onceward", oncewardSignal},
			{"dbos", dbosSignal},
		}},
		noisyScenario(),
	}
}

func drainers(keys int) []subject {
	return []subject{
		{"onceward", drainRate(openOnceward, keys)},
		// Neither peer orders by key, so they are given none.
		{"watermill", drainRate(openWatermill(watermillBatch, watermillPoll), 0)},
		{"river", drainRate(openRiver(0), 0)},
	}
}

// results is each subject's samples.
type results struct {
	scenario
	samples map[string][]sample
}

// measure interleaves the subjects, starting each round with another, so that
// a drift in the machine's speed falls on all alike.
func (s scenario) measure(ctx context.Context, opts options) (results, error) {
	r := results{s, map[string][]sample{}}
	sites, trials := map[string]*site{}, map[string]trial{}
	defer func() {
		for _, site := range sites {
			site.close()
		}
	}()
	once := func(sub subject) (err error) {
		if sites[sub.name] == nil {
			site, err := newSite(ctx, opts)
			if err != nil {
				return err
			}
			sites[sub.name] = site
			if trials[sub.name], err = sub.open(ctx, site); err != nil {
				return err
			}
		}
		runtime.GC()
		got, err := trials[sub.name](ctx)
		r.samples[sub.name] = append(r.samples[sub.name], got)
		if s.brief == 0 {
			sites[sub.name].close()
			delete(sites, sub.name)
		}
		return err
	}

	rounds := opts.rounds
	if s.rounds > 0 {
		rounds = min(rounds, s.rounds)
	}
	for round := range rounds * max(s.brief, 1) {
		for i := range s.subjects {
			sub := s.subjects[(round+i)%len(s.subjects)]
			if err := once(sub); err != nil {
				return r, fmt.Errorf("%s: %w", sub.name, err)
			}
		}
	}
	return r, nil
}

// figures returns a subject's values, or else those of a note, in order.
func (r results) figures(subject, note string) []float64 {
	var values []float64
	for _, s := range r.samples[subject] {
		if note != "" {
			s.value = s.notes[note]
		}
		values = append(values, s.value)
	}
	slices.Sort(values)
	return values
}

func median(sorted []float64) float64 {
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// ratio returns how many times as good as the best of the others t's subject
// is, and who that was. It is "" if they were not all run.
func (r results) ratio(t target) (ratio float64, best string) {
	for _, other := range t.others {
		if r.samples[t.subject] == nil || r.samples[other] == nil {
			return 0, ""
		}
		times := median(r.figures(t.subject, "")) / median(r.figures(other, ""))
		if r.unit == "ms" {
			times = 1 / times
		}
		if best == "" || times < ratio {
			ratio, best = times, other
		}
	}
	return ratio, best
}
