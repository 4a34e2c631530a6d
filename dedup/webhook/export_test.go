package webhook

import "time"

// SetTryTime replaces the 30 seconds, for tests on a real clock.
func (h *Handler) SetTryTime(d time.Duration) { h.bounds.try = d }

// SwapHeldBytes replaces the bound on the size of held events, and returns the old one.
func (h *Handler) SwapHeldBytes(n int) (old int) {
	old, h.bounds.bytes = h.bounds.bytes, n
	return old
}
