package loop

import (
	"context"
	"sync"
	"time"
)

// Overdue is how long the user's code has to return after its context ends. Then it
// is named in the log, and a shutdown no longer waits for it.
const Overdue = time.Second

// Watch calls overdue if ctx has been over for [Overdue] before stop is called. It
// goes around a call of the user's code.
func Watch(ctx context.Context, overdue func()) (stop func()) {
	if ctx.Done() == nil {
		return func() {}
	}
	stopped := make(chan struct{})
	unwatch := context.AfterFunc(ctx, func() {
		if awaitOverdue(stopped) {
			return
		}
		overdue()
		if t, ok := ctx.Value(tasksKey{}).(*Tasks); ok {
			t.change(0, 1)
			<-stopped
			t.change(0, -1)
		}
	})
	return func() {
		unwatch()
		close(stopped)
	}
}

// Abandon calls wait, and reports true if it gave up on that, [Overdue] after ctx ended.
func Abandon(ctx context.Context, wait func()) bool {
	done := make(chan struct{})
	go func() {
		defer close(done)
		wait()
	}()
	select {
	case <-done:
		return false
	case <-ctx.Done():
		return !awaitOverdue(done)
	}
}

func awaitOverdue(done <-chan struct{}) (inTime bool) {
	timer := time.NewTimer(Overdue)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		return false
	}
}

// Tasks is a WaitGroup that waits for the library's own work, such as a last write,
// but not for the user's code once a [Watch] has found it overdue.
type Tasks struct {
	changed chan struct{}

	mu               sync.Mutex
	running, overdue int
}

type tasksKey struct{}

// NewTasks returns no tasks, and the context for them to run in.
func NewTasks(ctx context.Context) (context.Context, *Tasks) {
	t := &Tasks{changed: make(chan struct{}, 1)}
	return context.WithValue(ctx, tasksKey{}, t), t
}

// Add counts n tasks that begin, or that end if it is negative.
func (t *Tasks) Add(n int) { t.change(n, 0) }

func (t *Tasks) change(running, overdue int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running, t.overdue = t.running+running, t.overdue+overdue
	Signal(t.changed)
}

// Wait returns when no task is left, or when ctx has ended and only overdue ones are.
// It returns how many those are. Only one goroutine may call it.
func (t *Tasks) Wait(ctx context.Context) (abandoned int) {
	for ended := ctx.Done(); ; {
		t.mu.Lock()
		running, overdue := t.running, t.overdue
		t.mu.Unlock()
		if running == 0 || ctx.Err() != nil && running <= overdue {
			return running
		}
		select {
		case <-t.changed:
		case <-ended:
			ended = nil
		}
	}
}
