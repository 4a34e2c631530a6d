package outbox

import (
	"context"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/loop"
)

// pool publishes the entries in memory: those of one key in turn, and different
// keys at once. The topics take turns, and none may have all the workers.
type pool struct {
	ctx     context.Context // of the calls to the publisher
	cancel  context.CancelFunc
	open    context.Context // ends when no more calls may begin
	stop    context.CancelFunc
	relay   *Relay
	allowed func() bool // whether a call may begin
	changed chan struct{}
	exited  sync.WaitGroup

	mu       sync.Mutex
	queues   queues
	workers  map[*worker]struct{}
	starting bool // a worker has been started, and has yet to take an entry
	calls    deadlines
	suspects suspects
	finished finished
	late     []*entry // tried, after they were set aside
}

// worker is a goroutine, and the call that it has in hand.
type worker struct {
	entry   *entry
	queue   *keyQueue
	topic   *topic
	suspect bool

	// began is when it took the entry, and deadline is its call's. That is zero while
	// a suspect waits for its turn.
	began, deadline time.Time

	aside    bool // the entry is held in the database, and its shard may have gone
	reported bool // as overdue
}

// finished is the entries that have been tried and are not yet settled.
type finished struct {
	entries []*entry
	bytes   int
	since   time.Time
	urgent  bool // there are enough of them, or a key waits for one
}

func newPool(ctx context.Context, r *Relay, allowed func() bool) *pool {
	p := &pool{
		allowed: allowed, relay: r, changed: make(chan struct{}, 1), workers: map[*worker]struct{}{},
		queues: queues{cfg: &r.cfg, byKey: map[string]*keyQueue{}, topics: map[string]*topic{}},
	}
	p.ctx, p.cancel = context.WithCancel(ctx)
	p.open, p.stop = context.WithCancel(p.ctx)
	return p
}

// add queues entries, and starts workers for whatever is ready.
func (p *pool) add(entries []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range entries {
		p.queues.add(e)
	}
	p.spawn()
}

// spawn starts a worker if one is wanted. Each starts the next as it takes an
// entry, so a slow destination soon has them all, and a quick one needs few.
func (p *pool) spawn() {
	if !p.starting && p.queues.due() >= 0 {
		w := &worker{}
		p.starting, p.workers[w] = true, struct{}{}
		p.exited.Go(func() { p.work(w) })
	}
}

// work publishes until nothing is ready.
func (p *pool) work(w *worker) {
	defer func() {
		if w.entry != nil { // the publisher ended the goroutine
			p.exited.Go(func() { p.work(w) })
		}
	}()
	for call := p.next(w); w.entry != nil; call = p.next(w) {
		if w.suspect {
			p.try(w)
		} else {
			p.relay.publish(call, w.entry, nil)
		}
	}
}

// next takes back the entry that w has tried, if any, and gives it another if one may
// begin. It returns the context for that call, unless it is a suspect's.
func (p *pool) next(w *worker) context.Context {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.entry == nil {
		p.starting = false
	} else {
		p.queues.end(w.topic, w.queue, w.entry)
		if p.finish(w, now); w.suspect {
			p.suspects.tried(w.began, now)
		}
	}
	if *w = (worker{began: now}); p.open.Err() == nil && p.allowed() {
		w.queue, w.entry = p.queues.begin()
	}
	if w.entry == nil {
		delete(p.workers, w)
		return nil
	}
	w.topic, w.suspect = w.queue.topic, p.suspects.include(w.entry, now)
	p.spawn()
	if w.suspect {
		return nil
	}
	return p.callContext(w, now)
}

func (p *pool) callContext(w *worker, now time.Time) context.Context {
	t, shared := w.topic, p.calls.next(p.ctx, now, p.relay.cfg.PublishTimeout)
	if t.shared != shared {
		t.shared, t.ctx = shared, storage.WithShare(shared, "topic:"+t.name)
	}
	w.deadline = now.Add(p.relay.cfg.PublishTimeout)
	return t.ctx
}

func (p *pool) finish(w *worker, now time.Time) {
	e := w.entry
	if w.aside {
		p.late = append(p.late, e)
		loop.Signal(p.changed)
		return
	}
	if !e.delivered() && p.ctx.Err() != nil {
		return // cut short by the relay, which is no fault of the message
	}
	f := &p.finished
	f.entries, f.bytes = append(f.entries, e), f.bytes+e.Size
	urgent := e.Held() || !e.delivered() || len(f.entries) >= windowRows/4 || f.bytes >= windowBytes/4
	if len(f.entries) == 1 {
		f.since = now
	}
	if len(f.entries) == 1 || urgent && !f.urgent {
		f.urgent = f.urgent || urgent
		loop.Signal(p.changed)
	}
}

// settleDelay lets a trickle of deliveries share one commit.
const settleDelay = 20 * time.Millisecond

// settleAt returns when the finished entries should be settled, or zero.
func (p *pool) settleAt() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch f := p.finished; {
	case len(p.late) > 0:
		return time.Unix(0, 0)
	case len(f.entries) > 0 && !f.urgent:
		return f.since.Add(settleDelay)
	}
	return p.finished.since
}

// collect hands over the finished entries, and apart from them the late ones.
func (p *pool) collect() (entries, late []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	entries, late = p.finished.entries, p.late
	p.finished, p.late = finished{}, nil
	return entries, late
}

// drop removes key's halted queue, and returns the entries that waited in it.
func (p *pool) drop(key string) []*entry {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := p.queues.byKey[key]
	if q == nil {
		return nil
	}
	p.queues.remove(q)
	return q.entries
}

// revoke removes and returns the entries, not yet begun, outside these shards.
func (p *pool) revoke(shards int64) []*entry {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.queues.revoke(shards)
}

// heaviest returns the topic with the greatest load, and a load that no topic's exceeds.
func (p *pool) heaviest() (name string, most load) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, t := range p.queues.topics {
		if t.load.weight() > most.weight() {
			name = t.name
		}
		most = load{max(most.rows, t.load.rows), max(most.bytes, t.load.bytes)}
	}
	return name, most
}

// loads returns each topic's load.
func (p *pool) loads() map[string]load {
	p.mu.Lock()
	defer p.mu.Unlock()
	loads := make(map[string]load, len(p.queues.topics))
	for name, t := range p.queues.topics {
		loads[name] = t.load
	}
	return loads
}

// topicInFront returns the topic that a new entry of key would wait behind, or "".
func (p *pool) topicInFront(key string) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if q := p.queues.byKey[key]; q != nil && q.topic != nil {
		return q.topic.name
	}
	return ""
}
