package saga

import (
	"slices"
	"sync"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/loop"
)

// waiters tells the callers of Wait of a saga that settles in their own process, which
// they would otherwise learn at their next look.
type waiters struct {
	mu  sync.Mutex
	all map[sagaName][]chan struct{}
}

type sagaName struct{ kind, key string }

// add returns a channel that is signalled as the saga settles, until remove is called.
func (w *waiters) add(name sagaName) (settled <-chan struct{}, remove func()) {
	c := make(chan struct{}, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.all == nil {
		w.all = map[sagaName][]chan struct{}{}
	}
	w.all[name] = append(w.all[name], c)
	return c, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.all[name] = slices.DeleteFunc(w.all[name], func(other chan struct{}) bool { return other == c }); len(w.all[name]) == 0 {
			delete(w.all, name)
		}
	}
}

func (w *waiters) tell(r *sagadb.Record) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, c := range w.all[sagaName{r.Kind, r.Key}] {
		loop.Signal(c)
	}
}
