package sqlstore

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// A process that has kept the write lock busy for a stint leaves it free for a
	// gap, in which another that asks once in each poll will find it so.
	stint = 100 * time.Millisecond
	gap   = 3 * time.Millisecond
	poll  = time.Millisecond

	// mostRenewals may go first in a row, so that a slow disk still does other work.
	mostRenewals = 16
)

// turns lets one of this process's writers at a time ask for the write lock: renewals
// first, and the rest as they came. SQLite's own waiting is by sleeping and trying
// again, which starves some of them.
type turns struct {
	mu       sync.Mutex
	holder   *writer
	waiting  []*writer // by number
	numbered uint64
	renewals int // that have joined and not left
	inARow   int

	busySince, freed time.Time
}

// writer keeps its place from join to leave, however often it passes its turn.
type writer struct {
	turns   *turns
	number  uint64
	renewal bool
	locked  bool
	called  chan struct{}
}

func (t *turns) join(renewal bool) *writer {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.numbered++; renewal {
		t.renewals++
	}
	return &writer{turns: t, number: t.numbered, renewal: renewal, called: make(chan struct{}, 1)}
}

// await waits for w's turn. After an error, w can only leave.
func (w *writer) await(ctx context.Context) error {
	t := w.turns
	t.mu.Lock()
	i, _ := slices.BinarySearchFunc(t.waiting, w, func(a, b *writer) int { return cmp.Compare(a.number, b.number) })
	t.waiting = slices.Insert(t.waiting, i, w)
	t.callLocked()
	t.mu.Unlock()
	select {
	case <-w.called:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// pause returns how long w must leave the lock to other processes.
func (w *writer) pause() time.Duration {
	t := w.turns
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.renewal || t.freed.Sub(t.busySince) < stint {
		return 0
	}
	return gap - time.Since(t.freed)
}

// mustPass reports whether a renewal has come since w was called.
func (w *writer) mustPass() bool {
	w.turns.mu.Lock()
	defer w.turns.mu.Unlock()
	return !w.renewal && w.turns.renewalsFirstLocked()
}

// lock records that w has the write lock, which it asked for at asked.
func (w *writer) lock(asked time.Time) {
	t := w.turns
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.locked = true; asked.Sub(t.freed) >= gap {
		t.busySince = asked
	}
	if t.inARow++; !w.renewal || !slices.ContainsFunc(t.waiting, isOrdinary) {
		t.inARow = 0
	}
}

// pass gives up w's turn, if it has it, and not its place.
func (w *writer) pass() {
	w.turns.mu.Lock()
	defer w.turns.mu.Unlock()
	if w.turns.holder == w {
		w.turns.holder = nil
		w.turns.callLocked()
	}
}

func (w *writer) leave() {
	t := w.turns
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.renewal {
		t.renewals--
	}
	if w.locked {
		t.freed = time.Now()
	}
	if t.holder == w {
		t.holder = nil
	} else if i := slices.Index(t.waiting, w); i >= 0 {
		t.waiting = slices.Delete(t.waiting, i, i+1)
	}
	t.callLocked()
}

func isOrdinary(w *writer) bool { return !w.renewal }

func (t *turns) renewalsFirstLocked() bool { return t.renewals > 0 && t.inARow < mostRenewals }

// callLocked gives a free turn to whoever is next. It keeps it for a renewal that
// is between two tries.
func (t *turns) callLocked() {
	if t.holder != nil || len(t.waiting) == 0 {
		return
	}
	next := max(slices.IndexFunc(t.waiting, isOrdinary), 0)
	if t.renewalsFirstLocked() {
		if next = slices.IndexFunc(t.waiting, func(w *writer) bool { return w.renewal }); next < 0 {
			return
		}
	}
	t.holder = t.waiting[next]
	t.waiting = slices.Delete(t.waiting, next, next+1)
	t.holder.called <- struct{}{}
}
