package outbox

import (
	"context"
	"slices"

	"github.com/onceward/onceward/internal/work/fair"
)

// queues is the entries that wait for a worker or have one, by key and by topic.
type queues struct {
	cfg     *RelayConfig
	byKey   map[string]*keyQueue
	topics  map[string]*topic // those with a queue or a call
	turns   []*topic          // those with a queue that is ready, in turn
	running int
}

// keyQueue is the entries of one key, or one entry with no key. It is always ready,
// with a worker, or halted by a failure.
type keyQueue struct {
	key     string
	entries []*entry // not yet begun
	load    load     // of those, and of the one with a worker

	// topic is that of the entry in front. It answers for the whole load, so a topic
	// is not short of room for what waits behind another's messages.
	topic *topic

	trimmed bool // and no call has ended since
}

// topic is what one topic has of a relay.
type topic struct {
	name    string
	ready   []*keyQueue
	running int
	limit   int // of running, or zero
	load    load

	// ctx is for its calls, and is made from shared.
	shared, ctx context.Context
}

func (s *queues) add(e *entry) {
	key := e.Message.Key
	q := s.byKey[key]
	if q == nil {
		if q = (&keyQueue{key: key}); key != "" {
			s.byKey[key] = q
		}
		s.enter(q, e.Message.Topic)
	}
	q.entries = append(q.entries, e)
	q.grow(e.load())
}

// enter makes q ready, under a topic.
func (s *queues) enter(q *keyQueue, name string) {
	t := s.topics[name]
	if t == nil {
		t = &topic{name: name, limit: s.cfg.TopicConcurrency[name]}
		s.topics[name] = t
	}
	if t != q.topic {
		s.discharge(q)
		q.topic, t.load = t, t.load.plus(q.load)
	}
	if t.ready = append(t.ready, q); len(t.ready) == 1 {
		s.turns = append(s.turns, t)
	}
}

// discharge takes q, which is not ready, from its topic.
func (s *queues) discharge(q *keyQueue) {
	if t := q.topic; t != nil {
		q.topic, t.load = nil, t.load.minus(q.load)
		s.tidy(t)
	}
}

func (s *queues) tidy(t *topic) {
	if t.load.rows == 0 && t.running == 0 && len(t.ready) == 0 && s.topics[t.name] == t {
		delete(s.topics, t.name)
	}
}

// remove forgets q, which is not ready.
func (s *queues) remove(q *keyQueue) {
	s.discharge(q)
	delete(s.byKey, q.key)
}

func (q *keyQueue) grow(by load) {
	if q.load = q.load.plus(by); q.topic != nil {
		q.topic.load = q.topic.load.plus(by)
	}
}

// cut removes and returns all but the first n entries that are not yet begun.
func (q *keyQueue) cut(n int) []*entry {
	removed := slices.Clone(q.entries[n:])
	for _, e := range removed {
		q.grow(load{}.minus(e.load()))
	}
	clear(q.entries[n:])
	q.entries = q.entries[:n]
	return removed
}

// due returns the place in turns of the first topic that may begin a call, or -1.
func (s *queues) due() int {
	if s.running >= s.cfg.Concurrency {
		return -1
	}
	return slices.IndexFunc(s.turns, func(t *topic) bool {
		// Of two workers, a topic with one could be stopped by a single key.
		return (t.limit == 0 || t.running < t.limit) && (s.cfg.Concurrency <= 2 || fair.Room(s.cfg.Concurrency, s.running, t.running) > 0)
	})
}

// begin takes the next entry for a worker, if any may begin.
func (s *queues) begin() (*keyQueue, *entry) {
	i := s.due()
	if i < 0 {
		return nil, nil
	}
	t := s.turns[i]
	q := t.ready[0]
	if t.ready[0], t.ready = nil, t.ready[1:]; len(s.turns) > 1 || len(t.ready) == 0 {
		copy(s.turns[1:], s.turns[:i])
		if s.turns = s.turns[1:]; len(t.ready) > 0 {
			s.turns = append(s.turns, t)
		}
	}
	e := q.entries[0]
	q.entries[0], q.entries = nil, q.entries[1:]
	s.running, t.running = s.running+1, t.running+1
	return q, e
}

// end takes back the entry that a worker had from q, under t.
func (s *queues) end(t *topic, q *keyQueue, e *entry) {
	s.running, t.running = s.running-1, t.running-1
	q.grow(load{}.minus(e.load()))
	q.trimmed = false
	switch {
	case q.topic == nil: // it was set aside
	case !e.delivered():
		// The queue stays, halted, so that nothing overtakes e before the database
		// knows to hold its key back.
		s.discharge(q)
	case len(q.entries) > 0:
		s.enter(q, q.entries[0].Message.Topic)
	default:
		s.remove(q)
	}
	s.tidy(t)
}

// revoke removes and returns the entries, not yet begun, outside these shards.
func (s *queues) revoke(shards int64) (removed []*entry) {
	empty := func(q *keyQueue) bool {
		if len(q.entries) > 0 && shards>>q.entries[0].Shard&1 == 0 {
			removed = append(removed, q.cut(0)...)
		}
		return len(q.entries) == 0
	}
	s.turns = slices.DeleteFunc(s.turns, func(t *topic) bool {
		t.ready = slices.DeleteFunc(t.ready, func(q *keyQueue) bool {
			if empty(q) {
				s.remove(q)
			}
			return len(q.entries) == 0
		})
		s.tidy(t)
		return len(t.ready) == 0
	})
	for _, q := range s.byKey {
		empty(q)
	}
	return removed
}
