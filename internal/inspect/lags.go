package inspect

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/lagdb"
)

// Now returns the database's time.
func (in *Inspector) Now(ctx context.Context) (time.Time, error) {
	clock, err := in.Core.ReadClock(ctx)
	return clock.Now, err
}

// lagSamples is the most rows that SampleLags reads for one slot.
const lagSamples = 200

// SampleLags calls each with lags of the messages created in each slot between two
// bounds. consumer is false for the relay's. It reads only the newest rows of a slot,
// so its cost does not grow with the traffic.
func (in *Inspector) SampleLags(ctx context.Context, bounds []time.Time, each func(slot int, consumer bool, lag time.Duration)) error {
	var ops []storage.Op
	for slot := range len(bounds) - 1 {
		ops = append(ops, lagdb.New(in.Core).Newest(bounds[slot], bounds[slot+1], lagSamples, func(s lagdb.Sample) {
			if !s.DoneAt.IsZero() {
				each(slot, s.Consumer, max(0, s.DoneAt.Sub(s.CreatedAt)))
			}
		}))
	}
	return in.Core.QueryIndexed(ctx, ops...)
}
