package testdb

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
)

// Patience is how long a test waits for something that must happen. It is long
// because it only matters when the test is about to fail.
const Patience = time.Minute

// Event is an operation that has ended.
type Event struct {
	onceward.Operation
	onceward.Result
}

// Recorder is an observer that tests can wait on. The zero Recorder is ready.
type Recorder struct {
	mu      sync.Mutex
	events  []Event
	changed chan struct{}
}

// Observe implements onceward.Observer.
func (r *Recorder) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	return ctx, func(result onceward.Result) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, Event{op, result})
		if r.changed != nil {
			close(r.changed)
			r.changed = nil
		}
	}
}

// Await waits until n operations of a kind have had an outcome, and returns all
// that have. With n zero it does not wait.
func (r *Recorder) Await(t testing.TB, n int, kind onceward.OperationKind, outcome onceward.Outcome) []Event {
	t.Helper()
	var found []Event
	timeout := time.After(Patience)
	for seen := 0; ; {
		r.mu.Lock()
		for ; seen < len(r.events); seen++ {
			if e := r.events[seen]; e.Kind == kind && e.Outcome == outcome {
				found = append(found, e)
			}
		}
		if r.changed == nil {
			r.changed = make(chan struct{})
		}
		changed := r.changed
		r.mu.Unlock()
		if len(found) >= n {
			return found
		}
		select {
		case <-changed:
		case <-timeout:
			require.FailNowf(t, "timed out", "saw %d of %d %s operations end as %s", len(found), n, kind, outcome)
		}
	}
}

// Receive returns the next value from c, or fails the test.
func Receive[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(Patience):
		require.FailNow(t, "timed out waiting on a channel")
		panic("unreachable")
	}
}

// AwaitInt waits until a query returns want. It polls, so it is for states that
// the library gives no signal for.
func (db *DB) AwaitInt(t testing.TB, want int, sql string, args ...any) {
	t.Helper()
	// The longer it has waited, the less it takes from the work that it waits for.
	const soonest, latest = 10 * time.Millisecond, 50 * time.Millisecond
	for began := time.Now(); ; time.Sleep(min(soonest+time.Since(began)/8, latest)) {
		got := db.Int(t, sql, args...)
		if got == want {
			return
		}
		require.Less(t, time.Since(began), Patience, "%s is %d, and never became %d", sql, got, want)
	}
}

// Start runs a background part until the returned function is called or the
// test ends, and requires it to return nil.
func Start(t testing.TB, run func(context.Context) error) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(t, Receive(t, done))
	})
	t.Cleanup(stop)
	return stop
}
