package console

import (
	"context"
	"time"
)

// slotLags is the lags of the messages created in each slot of a window.
type slotLags map[int][]time.Duration

// readLags keeps the consumers' lags apart from the relay's.
func (c *Console) readLags(ctx context.Context, w window) (processed, published slotLags, err error) {
	bounds := make([]time.Time, slots+1)
	for i := range bounds {
		bounds[i] = w.endOf(i - 1)
	}
	processed, published = slotLags{}, slotLags{}
	err = c.inspector.SampleLags(ctx, bounds, func(slot int, consumer bool, lag time.Duration) {
		into := published
		if consumer {
			into = processed
		}
		into[slot] = append(into[slot], lag)
	})
	return processed, published, err
}
