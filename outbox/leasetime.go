package outbox

import "time"

// longestStretch bounds a lease that has been made longer than LeaseTime.
const longestStretch = 30 * time.Second

// leaseTime is the length of a relay's lease. On a machine too slow to renew it, relays
// would evict each other for ever and deliver nothing. So it doubles while leases keep
// lapsing soon after they are granted, and goes back once one has lasted.
type leaseTime struct {
	least, now time.Duration
	granted    time.Time
	brief      bool // the last lease lapsed soon
}

// lapsed notes that the lease is lost or in doubt.
func (l *leaseTime) lapsed() {
	lasted := time.Since(l.granted)
	brief := lasted < max(2*l.now, time.Second)
	switch {
	case brief && l.brief:
		l.now = min(2*l.now, max(l.least, longestStretch))
	case lasted >= sweepInterval:
		l.now = max(l.now/2, l.least)
	}
	l.brief = brief
}

// needless reports whether a shorter lease should be tried again.
func (l *leaseTime) needless() bool { return l.now > l.least && time.Since(l.granted) >= sweepInterval }
