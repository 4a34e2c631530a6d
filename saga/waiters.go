package saga

import (
	"slices"
	"sync"

	"github.com/onceward/onceward/internal/storage/sagadb"
)

// waiters tells the callers of Wait of a saga that settles in their own process, which
// they would otherwise learn at their next look.
type waiters struct {
	mu  sync.Mutex
	all map[sagaName][]chan sagadb.Record

	// signalled is some of the sagas that were signalled from here, and have not settled
	// here since. A Wait that follows need not look at once.
	signalled map[sagaName]struct{}
}

const mostSignalled = 1024

type sagaName struct{ kind, key string }

// add returns a channel that gets the saga's record as it settles, until remove is called.
func (w *waiters) add(name sagaName) (settled <-chan sagadb.Record, remove func()) {
	c := make(chan sagadb.Record, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.all == nil {
		w.all = map[sagaName][]chan sagadb.Record{}
	}
	w.all[name] = append(w.all[name], c)
	return c, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.all[name] = slices.DeleteFunc(w.all[name], func(other chan sagadb.Record) bool { return other == c }); len(w.all[name]) == 0 {
			delete(w.all, name)
		}
	}
}

func (w *waiters) tell(r *sagadb.Record) {
	name := sagaName{r.Kind, r.Key}
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.signalled, name)
	for _, c := range w.all[name] {
		select {
		case c <- *r:
		default:
		}
	}
}

// expect notes that a saga is about to be signalled.
func (w *waiters) expect(name sagaName) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.signalled == nil || len(w.signalled) == mostSignalled {
		w.signalled = map[sagaName]struct{}{}
	}
	w.signalled[name] = struct{}{}
}

// expected removes that note, and reports whether it was there.
func (w *waiters) expected(name sagaName) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, noted := w.signalled[name]
	delete(w.signalled, name)
	return noted
}
