package onceward

import (
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// DeadLetter is a message that was parked after it failed for good. It is kept
// until someone replays or discards it.
type DeadLetter struct {
	_ compat.Keyed

	Message Message

	// Group is the consumer group that gave up, or empty if it was the relay.
	Group string

	Attempts int
	Error    string
	ParkedAt time.Time
}

// Page selects part of a list.
type Page struct {
	_ compat.Keyed

	// After is the cursor that the previous page returned. Empty starts at the
	// beginning.
	After string

	// Limit is the most items to return. The default is 100, and the most is
	// 1,000.
	Limit int
}
