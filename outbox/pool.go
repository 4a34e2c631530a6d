package outbox

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

// pool publishes the entries in memory: those of one key in turn, and
// different keys at once. It never touches the database.
type pool struct {
	ctx     context.Context // of the calls to the publisher
	cancel  context.CancelFunc
	relay   *Relay
	allowed func() bool // whether a call may begin
	changed chan struct{}
	workers sync.WaitGroup

	mu       sync.Mutex
	byKey    map[string]*keyQueue
	ready    []*keyQueue // queues that wait for a worker
	working  int
	starting bool // a worker has been started, and has yet to take an entry
	stopped  bool
	calls    deadlines
	finished finished
}

// keyQueue is the entries of one key, or one entry with no key. It is always in
// ready, with a worker, or halted by a failure.
type keyQueue struct {
	key     string
	entries []*entry
	began   time.Time // of the call in flight, if there is one
	trimmed bool      // and no call has ended since
}

// finished is the entries that have been tried and are not yet settled.
type finished struct {
	entries []*entry
	bytes   int
	since   time.Time
	urgent  bool // there are enough of them, or a key waits for one
}

func newPool(ctx context.Context, r *Relay, allowed func() bool) *pool {
	ctx, cancel := context.WithCancel(ctx)
	return &pool{ctx: ctx, cancel: cancel, allowed: allowed, relay: r, byKey: map[string]*keyQueue{}, changed: make(chan struct{}, 1)}
}

// add queues entries, and starts workers for whatever is ready.
func (p *pool) add(entries []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range entries {
		key := e.Message.Key
		q := p.byKey[key]
		if q == nil {
			q = &keyQueue{key: key}
			p.ready = append(p.ready, q)
			if key != "" {
				p.byKey[key] = q
			}
		}
		q.entries = append(q.entries, e)
	}
	p.spawn()
}

// spawn starts a worker if one is wanted. Each starts the next as it takes an
// entry, so a slow destination soon has them all, and a quick one needs few.
func (p *pool) spawn() {
	if !p.starting && len(p.ready) > 0 && p.working < p.relay.cfg.Concurrency {
		p.starting, p.working = true, p.working+1
		p.workers.Go(func() { p.work(nil, nil) })
	}
}

// work publishes until nothing is ready. tried is the entry that this worker's
// goroutine had in hand from q, if the publisher ended that goroutine.
func (p *pool) work(q *keyQueue, tried *entry) {
	defer func() {
		if tried != nil {
			p.workers.Go(func() { p.work(q, tried) })
		}
	}()
	for {
		var call context.Context
		if call, q, tried = p.next(q, tried); tried == nil {
			return
		}
		p.relay.publish(call, tried)
	}
}

// next takes back the entry that a worker has tried, if any, and gives it
// another with the context for its call, or else nil.
func (p *pool) next(q *keyQueue, e *entry) (context.Context, *keyQueue, *entry) {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if e == nil {
		p.starting = false
	} else {
		q.began, q.trimmed = time.Time{}, false
		p.finish(e, now)
		switch {
		case !e.delivered():
			// The queue stays, halted, so that nothing overtakes e before the
			// database knows to hold its key back.
		case len(q.entries) > 0:
			p.ready = append(p.ready, q)
		default:
			delete(p.byKey, q.key)
		}
	}
	if len(p.ready) == 0 || p.stopped || !p.allowed() {
		p.working--
		return nil, nil, nil
	}
	q, e = p.ready[0], p.ready[0].entries[0]
	p.ready[0], p.ready = nil, p.ready[1:]
	q.entries[0], q.entries, q.began = nil, q.entries[1:], now
	p.spawn()
	return p.calls.next(p.ctx, now, p.relay.cfg.PublishTimeout), q, e
}

func (p *pool) finish(e *entry, now time.Time) {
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
	if f := p.finished; len(f.entries) > 0 && !f.urgent {
		return f.since.Add(settleDelay)
	}
	return p.finished.since
}

// collect hands over the finished entries.
func (p *pool) collect() []*entry {
	p.mu.Lock()
	defer p.mu.Unlock()
	entries := p.finished.entries
	p.finished = finished{}
	return entries
}

// drop removes key's halted queue, and returns the entries that waited in it.
func (p *pool) drop(key string) []*entry {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := p.byKey[key]
	if q == nil {
		return nil
	}
	delete(p.byKey, key)
	return q.entries
}

// revoke removes and returns the entries, not yet begun, outside these shards.
func (p *pool) revoke(shards int64) (removed []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	empty := func(q *keyQueue) bool {
		if len(q.entries) > 0 && shards>>q.entries[0].Shard&1 == 0 {
			removed, q.entries = append(removed, q.entries...), nil
		}
		return len(q.entries) == 0
	}
	p.ready = slices.DeleteFunc(p.ready, func(q *keyQueue) bool {
		if empty(q) {
			delete(p.byKey, q.key)
		}
		return len(q.entries) == 0
	})
	for _, q := range p.byKey {
		empty(q)
	}
	return removed
}

// trim makes room when workers are idle while the window is full, by taking
// entries off the queues that hog it or have been stuck in one call for patience.
func (p *pool) trim(now time.Time, patience time.Duration) (removed []*entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.working == 0 || p.working == p.relay.cfg.Concurrency {
		return nil
	}
	for _, q := range p.byKey {
		rows, bytes := q.fit(windowRows/8, windowBytes/8)
		if q.began.IsZero() || rows == len(q.entries) && now.Sub(q.began) < patience {
			continue
		}
		rows, _ = q.fit(windowRows/4/p.working, min(bytes, windowBytes/4/p.working))
		if rows < len(q.entries) {
			removed = append(removed, q.entries[rows:]...)
			clear(q.entries[rows:])
			q.entries, q.trimmed = q.entries[:rows], true
		}
	}
	return removed
}

// fit returns how many of the queue's first entries fit the bounds, and their size.
func (q *keyQueue) fit(mostRows, mostBytes int) (rows, bytes int) {
	for ; rows < min(len(q.entries), mostRows) && bytes+q.entries[rows].Size <= mostBytes; rows++ {
		bytes += q.entries[rows].Size
	}
	return rows, bytes
}

// recovered returns which of the trimmed keys should be read again: none until
// one of them has run dry, and then all that are moving, so that they share the
// window instead of filling it one after another.
func (p *pool) recovered(trimmed map[string]int64) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	var moving []string
	dry := false
	for key := range trimmed {
		if q := p.byKey[key]; q == nil || !q.trimmed {
			moving, dry = append(moving, key), dry || q == nil
		}
	}
	if !dry {
		return nil
	}
	return moving
}

// stop lets no more calls begin, and returns a channel that is closed when
// those in flight have ended.
func (p *pool) stop() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
	idle := make(chan struct{})
	go func() {
		p.workers.Wait()
		close(idle)
	}()
	return idle
}
