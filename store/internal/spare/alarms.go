package spare

import (
	"sync"
	"time"
)

// alarms calls functions after patience, on one timer. Nearly all are stopped first,
// and a timer for each would slow every statement.
type alarms struct {
	mu    sync.Mutex
	set   map[*alarm]struct{}
	armed bool
}

type alarm struct {
	due  time.Time
	ring func()
}

// start has ring called in its own goroutine, unless stop comes first.
func (s *alarms) start(ring func()) *alarm {
	a := &alarm{time.Now().Add(patience), ring}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.set == nil {
		s.set = map[*alarm]struct{}{}
	}
	if s.set[a] = struct{}{}; !s.armed {
		s.armed = true
		time.AfterFunc(patience, s.check)
	}
	return a
}

// stop reports whether it kept a from ringing.
func (s *alarms) stop(a *alarm) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, silent := s.set[a]
	delete(s.set, a)
	return silent
}

func (s *alarms) check() {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := patience
	for a := range s.set {
		if left := time.Until(a.due); left > 0 {
			next = min(next, left)
		} else {
			delete(s.set, a)
			go a.ring()
		}
	}
	if s.armed = len(s.set) > 0; s.armed {
		time.AfterFunc(next, s.check)
	}
}
