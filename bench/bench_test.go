package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheTallyFindsEachFault(t *testing.T) {
	for _, tt := range []struct {
		name     string
		arrivals []int
		want     string
	}{
		{"keys may pass each other", []int{1, 3, 0, 2}, ""},
		{"a repeat", []int{0, 1, 1, 2, 3}, "message 1 arrived twice"},
		{"a broken order", []int{2, 0, 1, 3}, "message 2 overtook"},
		{"an invention", []int{0, 1, 2, 3, 4}, "never sent"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			tally := newTally(4, 2)
			for _, n := range tt.arrivals {
				require.NoError(t, tally.deliver(t.Context(), payload(n)))
			}
			require.NoError(t, tally.wait(t.Context()))
			if tt.want == "" {
				require.NoError(t, tally.err())
			} else {
				require.ErrorContains(t, tally.err(), tt.want)
			}
		})
	}
}

func TestEachCeilingIsReportedAsMetOrShort(t *testing.T) {
	s := noisyScenario()
	s.subjects = s.subjects[:1]
	var out strings.Builder
	require.NoError(t, printTable(&out, results{s, map[string][]sample{
		"hung-topic": {{1200, map[string]float64{"p99_ms": 1200, "peak_mb": 40}}},
	}}))
	assert.Contains(t, out.String(), "noisy (P99 ms)")
	assert.Contains(t, out.String(), "hung-topic has p99_ms=1,200; the target is under 1,000: SHORT")
	assert.Contains(t, out.String(), "hung-topic has peak_mb=40; the target is under 100: met")
}

func TestARatioIsAgainstTheBestPeer(t *testing.T) {
	samples := map[string][]sample{"onceward": {{value: 1}, {value: 8}, {value: 90}}, "low": {{value: 2}}, "high": {{value: 4}}}
	for unit, want := range map[string]struct {
		ratio float64
		best  string
	}{"per_s": {2, "high"}, "ms": {0.25, "low"}} {
		ratio, best := results{scenario{unit: unit}, samples}.ratio(ahead(1, "low", "high"))
		assert.InDelta(t, want.ratio, ratio, 1e-9)
		assert.Equal(t, want.best, best)
	}
}
