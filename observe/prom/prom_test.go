package prom_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe/prom"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// scrape returns each series by name and label values. A histogram gives its
// count, and its sum under "_sum".
func scrape(t *testing.T, collectors ...prometheus.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collectors...)
	problems, err := testutil.GatherAndLint(registry)
	require.NoError(t, err)
	require.Empty(t, problems)
	families, err := registry.Gather()
	require.NoError(t, err)
	all := map[string]float64{}
	for _, f := range families {
		for _, m := range f.Metric {
			var labels []string
			for _, l := range m.Label {
				labels = append(labels, l.GetName()+"="+l.GetValue())
			}
			name, suffix := strings.TrimPrefix(f.GetName(), "onceward_"), "{"+strings.Join(labels, ",")+"}"
			all[name+suffix] = m.Counter.GetValue() + m.Gauge.GetValue() + float64(m.Histogram.GetSampleCount())
			if m.Histogram != nil {
				all[name+"_sum"+suffix] = m.Histogram.GetSampleSum()
			}
		}
	}
	return all
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestLongRetriesAreMeasured(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	brokenshop.Retry(t, db, errors.New("not yet"), onceward.Message{Topic: "t"})
	db.Core().Advance(time.Hour)
	brokenshop.RetrySaga(t, db, "k", "not yet")
	db.Core().Advance(time.Hour)
	got := scrape(t, must(prom.NewCollector(db.Store, prom.CollectorConfig{Timeout: testdb.Patience})))
	assert.InDelta(t, 7200, got["outbox_oldest_retrying_seconds{}"], 300)
	assert.InDelta(t, 3600, got["sagas_oldest_retrying_seconds{}"], 300)
}

func TestTheWholeChainIsCounted(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx, metrics := t.Context(), must(prom.NewObserver(prom.Config{}))
		db = db.Reopen(t, store.Config{Observer: metrics})
		tables := must(prom.NewCollector(db.Store, prom.CollectorConfig{Timeout: testdb.Patience}))

		orders := must(idempotency.NewIdempotentCreateTemplate[int](db.Store, "place", "ord", idempotency.CreateConfig{}))
		for _, body := range []string{"tea", "tea", "coffee"} {
			_, _ = orders.Create(ctx, idempotency.Request{Scope: "s", Key: "k", Fingerprint: idempotency.FingerprintOf(body)},
				func(context.Context, testdb.Tx, idempotency.IDs) (int, []onceward.Message, error) {
					return 1, []onceward.Message{{Topic: "good"}, {Topic: "poison"}, {Topic: "unrouted"}}, nil
				})
		}
		assert.Subset(t, scrape(t, tables), map[string]float64{"up{}": 1, "outbox_pending{}": 3, "outbox_relays{}": 0})
		db.Core().Advance(time.Hour)
		assert.InDelta(t, 3600, scrape(t, tables)["outbox_oldest_pending_seconds{}"], 300)

		consumer := must(dedup.NewConsumer(db.Store, "shipping", func(_ context.Context, _ testdb.Tx, m onceward.Message) error {
			return map[string]error{"poison": onceward.Permanent(errors.New("never"))}[m.Topic]
		}, dedup.Config{}))
		var router onceward.Router
		router.Handle("good", consumer.Handle)
		router.Handle("poison", consumer.Handle)
		stop := testdb.Start(t, must(outbox.NewRelay(db.Store, &router, outbox.RelayConfig{MaxAttempts: 1})).Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
		stop()

		worker := must(saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: time.Hour}))
		answer := func(err error) saga.Action[int] {
			return saga.Call(func(context.Context, string, *int) error { return err })
		}
		checkout := must(saga.New(worker, "checkout", []saga.Step[int]{
			{Name: "reserve", Do: answer(nil), Undo: answer(nil)},
			{Name: "charge", Do: answer(onceward.Permanent(errors.New("declined")))},
		}, saga.Config{}))
		stop = testdb.Start(t, worker.Run)
		_, err := checkout.Do(ctx, "k", 0)
		require.ErrorContains(t, err, "declined")
		stop()

		got := scrape(t, metrics, tables)
		for series, want := range map[string]float64{
			"requests_total{operation=place,outcome=done}":              1,
			"requests_total{operation=place,outcome=duplicate}":         1,
			"requests_total{operation=place,outcome=conflict}":          1,
			"requests_total{operation=place,outcome=failed}":            0,
			"request_duration_seconds{operation=place}":                 3,
			"enqueued_total{outcome=done,topic=good}":                   1,
			"dispatched_total{outcome=done,topic=good}":                 1,
			"dispatched_total{outcome=parked,topic=unrouted}":           1,
			"dispatch_lag_seconds{topic=good}":                          1,
			"dispatch_lag_seconds{topic=unrouted}":                      0,
			"processed_total{group=shipping,outcome=done}":              1,
			"processed_total{group=shipping,outcome=parked}":            1,
			"process_lag_seconds{group=shipping}":                       1,
			"saga_starts_total{kind=checkout,outcome=done}":             1,
			"saga_steps_total{kind=checkout,outcome=done,step=reserve}": 1,
			"saga_undos_total{kind=checkout,outcome=done,step=reserve}": 1,
			"outbox_pending{}":                   0,
			"outbox_parked{}":                    1,
			"consumer_parked{group=shipping}":    1,
			"sagas{kind=checkout,status=undone}": 1,
		} {
			if assert.Contains(t, got, series) {
				assert.InDelta(t, want, got[series], 0, series)
			}
		}
	})
}

func publish(o *prom.Observer, topic string, created time.Time) {
	_, end := o.Observe(context.Background(), onceward.Operation{Kind: onceward.OpPublish, Name: topic, Message: onceward.Message{CreatedAt: created}})
	end(onceward.Result{Outcome: onceward.OutcomeDone})
}

func TestLabelsAreBounded(t *testing.T) {
	o := must(prom.NewObserver(prom.Config{MaxNames: 2}))
	publish(o, "\xff\x00", time.Time{})
	for i := range 1000 {
		publish(o, fmt.Sprint("user-", i), time.Time{})
	}
	assert.Equal(t, 3, testutil.CollectAndCount(o, "onceward_dispatch_duration_seconds"))
	assert.Subset(t, scrape(t, o), map[string]float64{
		"dispatched_total{outcome=done,topic=\uFFFD\uFFFD}": 1,
		"dispatched_total{outcome=done,topic=user-0}":       1,
		"dispatched_total{outcome=done,topic=other}":        999,
	})
}

func TestLagRunsFromCreation(t *testing.T) {
	for _, tt := range []struct {
		name       string
		created    time.Time
		count, sum float64
	}{
		{"an old message has a long lag", time.Now().Add(-time.Hour), 1, 3600},
		{"a clock that is behind gives no negative lag", time.Now().Add(time.Hour), 1, 0},
		{"a message with no time has no lag", time.Time{}, 0, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			o := must(prom.NewObserver(prom.Config{}))
			publish(o, "t", tt.created)
			got := scrape(t, o)
			assert.InDelta(t, tt.count, got["dispatch_lag_seconds{topic=t}"], 0)
			assert.InDelta(t, tt.sum, got["dispatch_lag_seconds_sum{topic=t}"], 300)
		})
	}
}

func TestAScrapeOutlastsItsDatabase(t *testing.T) {
	tables := must(prom.NewCollector(testdb.Empty(t, testdb.SQLite).Store, prom.CollectorConfig{}))
	assert.Equal(t, map[string]float64{"up{}": 0}, scrape(t, tables))
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	_, err := prom.NewObserver(prom.Config{MaxNames: -1})
	require.ErrorIs(t, err, onceward.ErrInvalid)
	require.ErrorContains(t, err, "MaxNames")
	_, err = prom.NewCollector(testdb.Empty(t, testdb.SQLite).Store, prom.CollectorConfig{Timeout: -1})
	require.ErrorContains(t, err, "Timeout")
}
