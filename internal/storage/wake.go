package storage

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/work/loop"
)

// A wake tells workers that there may be work. It is only a hint: workers also
// poll, so a lost wake costs time and nothing else.
//
// NOTIFY inside a transaction serialises commits, so wakes reach other
// processes from outside it, at most once in notifyGap for each subject.
// Workers keep looking for as long as they find work, so in a flood of wakes,
// more than one a millisecond, they need telling even less often.
const (
	notifyChannel = "onceward"
	notifyGap     = 20 * time.Millisecond
	floodGap      = 250 * time.Millisecond
	notifyTimeout = time.Second
)

type wakes struct {
	mu         sync.Mutex
	watchers   []*Watcher
	notifiers  map[string]*notifier
	stopListen func()
}

type notifier struct {
	op      Op
	running bool
	wakes   int // since the last was sent
	sent    time.Time
	gap     time.Duration // before the next
}

// Wake wakes the watchers of subject, here and in other processes. Inside
// Transact it waits for the transaction to end. In a transaction of the
// user's own it cannot, so a watcher keeps looking for a while after a wake.
func (c *Core) Wake(ctx context.Context, subject string) {
	if p, ok := ctx.Value(pendingWakesKey{c}).(*pendingWakes); ok && p.add(subject) {
		return
	}
	c.wakeNow(subject)
}

func (c *Core) wakeNow(subject string) {
	w := &c.wakes
	w.mu.Lock()
	defer w.mu.Unlock()
	others, reachable := c.Dialect.(dialect.Notifier)
	if sole := w.signalLocked(subject); sole || !reachable {
		return
	}
	n := w.notifiers[subject]
	if n == nil {
		if w.notifiers == nil {
			w.notifiers = map[string]*notifier{}
		}
		n = &notifier{op: others.Notify(notifyChannel, c.Schema, subject)}
		w.notifiers[subject] = n
	}
	n.wakes++
	if !n.running {
		c.scheduleLocked(n)
	}
}

func (c *Core) scheduleLocked(n *notifier) {
	n.running = true
	time.AfterFunc(n.gap-time.Since(n.sent), func() {
		c.wakes.mu.Lock()
		if n.gap = notifyGap; int64(n.wakes) > max(time.Since(n.sent), notifyGap).Milliseconds() {
			n.gap = floodGap
		}
		n.wakes, n.sent = 0, time.Now()
		c.wakes.mu.Unlock()

		ctx, cancel := context.WithTimeout(context.Background(), notifyTimeout)
		defer cancel()
		err := c.Query(ctx, n.op)
		if err != nil {
			c.Log.Debug("onceward: other processes were not woken, and will poll", "error", err)
		}

		c.wakes.mu.Lock()
		defer c.wakes.mu.Unlock()
		if n.running = false; n.wakes > 0 {
			c.scheduleLocked(n)
		}
	})
}

// signalLocked reports whether a watcher here does all of subject's work.
func (w *wakes) signalLocked(subject string) (sole bool) {
	for _, watcher := range w.watchers {
		if watcher.subject == subject {
			loop.Signal(watcher.c)
			sole = sole || watcher.sole
		}
	}
	return sole
}

func (w *wakes) signalAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, watcher := range w.watchers {
		loop.Signal(watcher.c)
	}
}

// Watcher receives the wakes for one subject.
type Watcher struct {
	core    *Core
	subject string
	c       chan struct{}
	sole    bool
}

// Watch returns a watcher, which must be closed. All the watchers of a Core
// share one listening connection.
func (c *Core) Watch(subject string) *Watcher {
	watcher := &Watcher{core: c, subject: subject, c: make(chan struct{}, 1)}
	w := &c.wakes
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watchers = append(w.watchers, watcher)
	if w.stopListen == nil {
		ctx, cancel := context.WithCancel(context.Background())
		var listening sync.WaitGroup
		listening.Go(func() { c.listen(ctx) })
		w.stopListen = func() {
			cancel()
			listening.Wait()
		}
	}
	return watcher
}

// C is signalled after a wake.
func (w *Watcher) C() <-chan struct{} { return w.c }

// SetSole says whether this watcher does all of its subject's work, in which
// case wakes from this process need not go to any other.
func (w *Watcher) SetSole(sole bool) {
	w.core.wakes.mu.Lock()
	defer w.core.wakes.mu.Unlock()
	w.sole = sole
}

// Close stops the watcher, and the listening connection if it was the last.
func (w *Watcher) Close() {
	all := &w.core.wakes
	all.mu.Lock()
	all.watchers = slices.DeleteFunc(all.watchers, func(other *Watcher) bool { return other == w })
	var stop func()
	if len(all.watchers) == 0 {
		stop, all.stopListen = all.stopListen, nil
	}
	all.mu.Unlock()
	if stop != nil {
		stop()
	}
}

func (c *Core) listen(ctx context.Context) {
	others, reachable := c.Dialect.(dialect.Notifier)
	if !reachable {
		return
	}
	backoff := onceward.Backoff{Initial: 100 * time.Millisecond, Max: 5 * time.Second}
	for failures := 1; ; failures++ {
		schema := c.Schema
		err := c.conn.Listen(ctx, notifyChannel, func() {
			if failures = 1; schema == "" {
				_ = c.Query(ctx, others.FindSchema(&schema)) // or else polling finds their work
			}
			c.wakes.signalAll() // for wakes sent while nobody listened
		}, func(payload string) {
			if from, subject, _ := strings.Cut(payload, "/"); from == c.Schema || from == schema {
				c.wakes.mu.Lock()
				defer c.wakes.mu.Unlock()
				c.wakes.signalLocked(subject)
			}
		})
		if errors.Is(err, errors.ErrUnsupported) || !loop.Sleep(ctx, backoff.Delay(failures)) {
			return
		}
		c.Log.DebugContext(ctx, "onceward: reconnecting to listen for new work", "error", err)
	}
}

type pendingWakesKey struct{ core *Core }

// inTransact reports whether ctx is that of one of c's transactions that is still open.
func (c *Core) inTransact(ctx context.Context) bool {
	p, ok := ctx.Value(pendingWakesKey{c}).(*pendingWakes)
	if !ok {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.ended
}

// pendingWakes holds a transaction's wakes until it ends.
type pendingWakes struct {
	core     *Core
	mu       sync.Mutex
	subjects []string
	ended    bool
}

func (p *pendingWakes) add(subject string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.ended && !slices.Contains(p.subjects, subject) {
		p.subjects = append(p.subjects, subject)
	}
	return !p.ended
}

func (p *pendingWakes) flush() {
	p.mu.Lock()
	p.ended = true
	p.mu.Unlock()
	for _, subject := range p.subjects {
		p.core.wakeNow(subject)
	}
}
