package saga

import (
	"cmp"
	"slices"

	"github.com/onceward/onceward/internal/work/fair"
	"github.com/onceward/onceward/internal/work/loop"
)

// room returns how many more slots k may take. It is called with sc.mu held.
func (sc *scheduler) room(k *kind) int {
	room := sc.cfg.Concurrency - sc.busy
	if len(sc.kinds) > 1 {
		room = fair.Room(sc.cfg.Concurrency, sc.busy, k.busy)
	}
	if k.limit > 0 {
		room = min(room, k.limit-k.busy)
	}
	return room
}

// reserve takes up to n slots for due work, each to be passed to launch or to free.
// If there are none, the dispatcher is woken when there are.
func (sc *scheduler) reserve(k *kind, n int) (*session, int) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	n = min(n, sc.room(k))
	k.starved, k.behind = n <= 0, true
	return sc.take(k, n)
}

// reserveUnlessBehind takes a slot for a saga that starts here. It leaves the last
// quarter to the dispatcher, and all of a capped kind's while older work waits, so
// that a stream of new sagas cannot starve retries and undos.
func (sc *scheduler) reserveUnlessBehind(k *kind) (*session, int) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if k.limit > 0 && k.behind {
		return nil, 0
	}
	return sc.take(k, min(1, sc.room(k), sc.cfg.Concurrency-sc.cfg.Concurrency/4-sc.busy))
}

func (sc *scheduler) take(k *kind, n int) (*session, int) {
	if n <= 0 || sc.session == nil || sc.session.open.Err() != nil {
		return nil, 0
	}
	sc.busy, k.busy = sc.busy+n, k.busy+n
	sc.session.tasks.Add(n)
	return sc.session, n
}

func (sc *scheduler) launch(s *session, k *kind, task func(*session)) {
	go func() {
		defer sc.free(s, k, 1)
		task(s)
	}()
}

func (sc *scheduler) free(s *session, k *kind, n int) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	sc.busy, k.busy = sc.busy-n, k.busy-n
	s.tasks.Add(-n)
	for _, other := range sc.kinds {
		if other.starved && sc.room(other) > 0 {
			other.starved = false
			loop.Signal(sc.wake)
		}
	}
}

// rank puts first the due queues whose kinds have the fewest slots, and lets equals take turns.
func (sc *scheduler) rank(due []*queue, round int) []*queue {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for _, k := range sc.kinds {
		k.behind = k.behind && slices.ContainsFunc(due, func(q *queue) bool { return q.kind == k })
	}
	if len(due) > 1 {
		due = slices.Concat(due[round%len(due):], due[:round%len(due)])
	}
	slices.SortStableFunc(due, func(a, b *queue) int { return cmp.Compare(a.kind.busy, b.kind.busy) })
	return due
}
