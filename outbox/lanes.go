package outbox

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

// lanes publishes the entries in memory: those of one key in turn, and
// different keys at once. It never touches the database.
type lanes struct {
	ctx     context.Context // of the calls to the publisher
	cancel  context.CancelFunc
	relay   *Relay
	allowed func() bool // whether a call may begin
	changed chan struct{}
	workers sync.WaitGroup

	mu       sync.Mutex
	byKey    map[string]*lane
	ready    []*lane // lanes that wait for a worker
	working  int
	starting bool // a worker has been started, and has yet to take an entry
	stopped  bool
	calls    deadlines
	finished finished
}

// lane is the entries of one key, or one entry with no key. It is always in
// ready, with a worker, or halted by a failure.
type lane struct {
	key     string
	queue   []*entry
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

func newLanes(ctx context.Context, r *Relay, allowed func() bool) *lanes {
	ctx, cancel := context.WithCancel(ctx)
	return &lanes{ctx: ctx, cancel: cancel, allowed: allowed, relay: r, byKey: map[string]*lane{}, changed: make(chan struct{}, 1)}
}

// add queues entries, and starts workers for whatever is ready.
func (l *lanes) add(entries []*entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		key := e.message.Key
		ln := l.byKey[key]
		if ln == nil {
			ln = &lane{key: key}
			l.ready = append(l.ready, ln)
			if key != "" {
				l.byKey[key] = ln
			}
		}
		ln.queue = append(ln.queue, e)
	}
	l.recruit()
}

// recruit starts a worker if one is wanted. Each starts the next as it takes an
// entry, so a slow destination soon has them all, and a quick one needs few.
func (l *lanes) recruit() {
	if !l.starting && len(l.ready) > 0 && l.working < l.relay.cfg.Concurrency {
		l.starting, l.working = true, l.working+1
		l.workers.Go(func() { l.work(nil, nil) })
	}
}

// work publishes until nothing is ready. tried is the entry that this worker's
// goroutine had in hand from ln, if the publisher ended that goroutine.
func (l *lanes) work(ln *lane, tried *entry) {
	defer func() {
		if tried != nil {
			l.workers.Go(func() { l.work(ln, tried) })
		}
	}()
	for {
		var call context.Context
		if call, ln, tried = l.next(ln, tried); tried == nil {
			return
		}
		l.relay.publish(call, tried)
	}
}

// next takes back the entry that a worker has tried, if any, and gives it
// another with the context for its call, or else nil.
func (l *lanes) next(ln *lane, e *entry) (context.Context, *lane, *entry) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if e == nil {
		l.starting = false
	} else {
		ln.began, ln.trimmed = time.Time{}, false
		l.finish(e, now)
		switch {
		case !e.delivered():
			// The lane stays, halted, so that nothing overtakes e before the
			// database knows to hold its key back.
		case len(ln.queue) > 0:
			l.ready = append(l.ready, ln)
		default:
			delete(l.byKey, ln.key)
		}
	}
	if len(l.ready) == 0 || l.stopped || !l.allowed() {
		l.working--
		return nil, nil, nil
	}
	ln, e = l.ready[0], l.ready[0].queue[0]
	l.ready[0], l.ready = nil, l.ready[1:]
	ln.queue[0], ln.queue, ln.began = nil, ln.queue[1:], now
	l.recruit()
	return l.calls.next(l.ctx, now, l.relay.cfg.PublishTimeout), ln, e
}

func (l *lanes) finish(e *entry, now time.Time) {
	if !e.delivered() && l.ctx.Err() != nil {
		return // cut short by the relay, which is no fault of the message
	}
	f := &l.finished
	f.entries, f.bytes = append(f.entries, e), f.bytes+e.size
	urgent := e.held() || !e.delivered() || len(f.entries) >= windowRows/4 || f.bytes >= windowBytes/4
	if len(f.entries) == 1 {
		f.since = now
	}
	if len(f.entries) == 1 || urgent && !f.urgent {
		f.urgent = f.urgent || urgent
		loop.Signal(l.changed)
	}
}

// settleDelay lets a trickle of deliveries share one commit.
const settleDelay = 20 * time.Millisecond

// settleAt returns when the finished entries should be settled, or zero.
func (l *lanes) settleAt() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f := l.finished; len(f.entries) > 0 && !f.urgent {
		return f.since.Add(settleDelay)
	}
	return l.finished.since
}

// collect hands over the finished entries.
func (l *lanes) collect() []*entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries := l.finished.entries
	l.finished = finished{}
	return entries
}

// drop removes key's halted lane, and returns the entries that waited in it.
func (l *lanes) drop(key string) []*entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	ln := l.byKey[key]
	if ln == nil {
		return nil
	}
	delete(l.byKey, key)
	return ln.queue
}

// shed removes and returns the entries, not yet begun, outside these shards.
func (l *lanes) shed(shards int64) (removed []*entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	empty := func(ln *lane) bool {
		if len(ln.queue) > 0 && shards>>ln.queue[0].shard&1 == 0 {
			removed, ln.queue = append(removed, ln.queue...), nil
		}
		return len(ln.queue) == 0
	}
	l.ready = slices.DeleteFunc(l.ready, func(ln *lane) bool {
		if empty(ln) {
			delete(l.byKey, ln.key)
		}
		return len(ln.queue) == 0
	})
	for _, ln := range l.byKey {
		empty(ln)
	}
	return removed
}

// trim makes room when workers are idle while the window is full, by taking
// entries off the lanes that hog it or have been stuck in one call for patience.
func (l *lanes) trim(now time.Time, patience time.Duration) (removed []*entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.working == 0 || l.working == l.relay.cfg.Concurrency {
		return nil
	}
	for _, ln := range l.byKey {
		rows, bytes := ln.fit(windowRows/8, windowBytes/8)
		if ln.began.IsZero() || rows == len(ln.queue) && now.Sub(ln.began) < patience {
			continue
		}
		rows, _ = ln.fit(windowRows/4/l.working, min(bytes, windowBytes/4/l.working))
		if rows < len(ln.queue) {
			removed = append(removed, ln.queue[rows:]...)
			clear(ln.queue[rows:])
			ln.queue, ln.trimmed = ln.queue[:rows], true
		}
	}
	return removed
}

// fit returns how many of the lane's first entries fit the bounds, and their size.
func (ln *lane) fit(mostRows, mostBytes int) (rows, bytes int) {
	for ; rows < min(len(ln.queue), mostRows) && bytes+ln.queue[rows].size <= mostBytes; rows++ {
		bytes += ln.queue[rows].size
	}
	return rows, bytes
}

// recovered returns which of the trimmed keys should be read again: none until
// one of them has run dry, and then all that are moving, so that they share the
// window instead of filling it one after another.
func (l *lanes) recovered(trimmed map[string]int64) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var moving []string
	dry := false
	for key := range trimmed {
		if ln := l.byKey[key]; ln == nil || !ln.trimmed {
			moving, dry = append(moving, key), dry || ln == nil
		}
	}
	if !dry {
		return nil
	}
	return moving
}

// stop lets no more calls begin, and returns a channel that is closed when
// those in flight have ended.
func (l *lanes) stop() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = true
	idle := make(chan struct{})
	go func() {
		l.workers.Wait()
		close(idle)
	}()
	return idle
}
