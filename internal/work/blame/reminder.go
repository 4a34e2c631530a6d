package blame

import (
	"maps"
	"sync"
	"time"
)

// LongWait is how long work may be retried for free before the log says so.
const LongWait = 2 * time.Minute

// Reminder picks the free retries that are worth a line in the log: one a minute for
// each class of work that has waited long. The zero Reminder is ready, and is safe for
// concurrent use.
type Reminder struct {
	mu     sync.Mutex
	logged map[string]time.Time
}

// Due reports whether to log a retry of work that has waited so long.
func (r *Reminder) Due(class string, waited time.Duration) bool {
	const interval, mostClasses = time.Minute, 100
	if waited < LongWait {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.logged, func(_ string, at time.Time) bool { return time.Since(at) >= interval })
	if _, recent := r.logged[class]; recent || len(r.logged) == mostClasses {
		return false
	}
	if r.logged == nil {
		r.logged = map[string]time.Time{}
	}
	r.logged[class] = time.Now()
	return true
}
