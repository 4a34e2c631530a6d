package onceward

import (
	"math/rand/v2"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// Backoff spaces out retries: the wait starts at Initial and doubles up to Max.
type Backoff struct {
	_ compat.Settings

	// Initial is the wait after the first failure. The default is one second.
	Initial time.Duration

	// Max is the longest wait. The default is five minutes, or Initial if
	// that is longer.
	Max time.Duration
}

// Delay returns the wait after the given number of failures, counted from one.
// Up to a fifth is taken off at random, so that work which failed together
// does not come back together.
func (b Backoff) Delay(failures int) time.Duration {
	delay, most := b.Initial, b.Max
	if delay <= 0 {
		delay = time.Second
	}
	if most <= 0 {
		most = max(5*time.Minute, delay)
	}
	for ; failures > 1 && delay < most; failures-- {
		delay += min(delay, most-delay)
	}
	delay = min(delay, most)
	return delay - rand.N(delay/5+1)
}
