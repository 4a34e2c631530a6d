package ids_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/ids"
)

func TestSnowflakesKeepRisingWhenTheClockSteps(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, tt := range []struct {
		name  string
		steps []time.Duration
	}{
		{"back by a few milliseconds, again and again", []time.Duration{-5 * time.Millisecond, -5 * time.Millisecond, -5 * time.Millisecond}},
		{"back by an hour", []time.Duration{-time.Hour}},
		{"back to before the first Snowflake", []time.Duration{-60 * year}},
		{"forward and back again", []time.Duration{year, -year}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			// It starts wrong, so that ids dated by any other clock show.
			off := year
			g, err := ids.NewSnowflakeGeneratorOn(7, ids.SnowflakeConfig{}, func() time.Time { return time.Now().Add(off) })
			require.NoError(t, err)
			var last ids.Snowflake
			for _, step := range append([]time.Duration{0}, tt.steps...) {
				off += step
				for range 5000 { // more than one millisecond holds
					id, err := g.Next()
					require.NoError(t, err)
					require.Greater(t, id, last, "after a step of %v", step)
					last = id
				}
				require.WithinDuration(t, time.Now().Add(year), last.Time(), 10*time.Minute, "after a step of %v", step)
			}
		})
	}
}
