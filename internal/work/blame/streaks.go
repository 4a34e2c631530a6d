package blame

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// freeSymptoms is how many in a row pass for chance. One connection can be
	// cut by anything, and nobody else need see it.
	freeSymptoms = 2

	// mostStreaks bounds memory. Work that finds no room waits for another's
	// streak to go stale, as it does once that work is parked or done elsewhere.
	mostStreaks = 4096
	staleStreak = 10 * time.Minute
)

// streaks counts each piece of work's symptoms in a row, with no outage between.
type streaks struct {
	size atomic.Int64 // of byWork, to spare healthy work the lock

	mu     sync.Mutex
	byWork map[string]streak
}

type streak struct {
	length int
	last   time.Time
}

// extend counts a symptom, and returns the length of its streak.
func (s *streaks) extend(work string, store *Health) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.size.Store(int64(len(s.byWork))) }()
	over := func(_ string, k streak) bool { return store.failedSince(k.last) || time.Since(k.last) > staleStreak }

	k, known := s.byWork[work]
	switch {
	case known && store.failedSince(k.last):
		k.length = 0
	case s.byWork == nil:
		s.byWork = map[string]streak{}
	case !known && len(s.byWork) >= mostStreaks:
		if maps.DeleteFunc(s.byWork, over); len(s.byWork) >= mostStreaks {
			return 1
		}
	}
	s.byWork[work] = streak{k.length + 1, time.Now()}
	return k.length + 1
}

func (s *streaks) end(work string) {
	if s.size.Load() == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byWork, work)
	s.size.Store(int64(len(s.byWork)))
}
