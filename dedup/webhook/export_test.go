package webhook

import "time"

// SetTryTime replaces the 30 seconds, for tests on a real clock.
func (h *Handler) SetTryTime(d time.Duration) { h.bounds.try = d }
