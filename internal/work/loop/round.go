package loop

import (
	"sync/atomic"
	"time"
)

// Round is how many items a round of the library's own work may take. It shrinks
// when a round runs out of time, so that a slow machine makes slow progress and
// never none. The zero Round is at full size, and is safe for concurrent use.
type Round struct{ limit atomic.Int64 }

// quickRound is a small part of any round's time-out.
const quickRound = time.Second

// Size returns the size of the next round, which is at most most.
func (r *Round) Size(most int) int {
	if limit := int(r.limit.Load()); limit > 0 {
		return min(limit, most)
	}
	return most
}

// Ended records a round of n items, and whether its time ran out.
func (r *Round) Ended(n int, took time.Duration, outOfTime bool) {
	switch limit := r.limit.Load(); {
	case outOfTime:
		r.limit.Store(max(int64(n)/4, 1))
	case limit > 0 && int64(n) >= limit && took < quickRound:
		r.limit.Store(2 * limit)
	}
}
