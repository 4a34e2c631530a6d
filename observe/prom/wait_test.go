package prom_test

import (
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/observe/prom"
)

func TestWaitsAndSignalsHaveMetricsOfTheirOwn(t *testing.T) {
	t.Parallel()
	wait := func(d time.Duration) onceward.Operation {
		return onceward.Operation{Kind: onceward.OpWait, Name: "payout", Step: "approve", Waited: d}
	}
	for _, tt := range []struct {
		name    string
		op      onceward.Operation
		outcome onceward.Outcome
		want    map[string]float64 // all that is not zero
	}{
		{"a wait is as long as the saga says", wait(48 * time.Hour), onceward.OutcomeExpired, map[string]float64{
			"saga_waits_total{kind=payout,outcome=expired,step=approve}":               1,
			"saga_wait_duration_seconds{kind=payout,outcome=expired,step=approve}":     1,
			"saga_wait_duration_seconds_sum{kind=payout,outcome=expired,step=approve}": 48 * 3600,
		}},
		{"a clock that stepped back gives no negative wait", wait(-time.Hour), onceward.OutcomeDone, map[string]float64{
			"saga_waits_total{kind=payout,outcome=done,step=approve}":           1,
			"saga_wait_duration_seconds{kind=payout,outcome=done,step=approve}": 1,
		}},
		{"a signal is counted by its name", onceward.Operation{
			Kind: onceward.OpSignal, Name: "payout", Message: onceward.Message{ID: "s-1", Topic: "approval", Key: "p-1"},
		}, onceward.OutcomeDuplicate, map[string]float64{"saga_signals_total{kind=payout,outcome=duplicate,signal=approval}": 1}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			o := must(prom.NewObserver(prom.Config{}))
			_, end := o.Observe(t.Context(), tt.op)
			end(onceward.Result{Outcome: tt.outcome})
			got := scrape(t, o)
			maps.DeleteFunc(got, func(_ string, value float64) bool { return value == 0 })
			assert.Equal(t, tt.want, got)
		})
	}
}
