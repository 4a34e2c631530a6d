package testdb

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Repeat calls try until it reports success, and fails the test after Patience. It
// is for a promise that the library keeps only within a fixed time of its own, which
// a stall can use up. A broken promise fails every try.
func Repeat(t testing.TB, promise string, try func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(Patience); !try(); {
		require.True(t, time.Now().Before(giveUp), "it never held that %s", promise)
	}
}

// Stretch is Repeat for a promise that needs a real lease or time-out to be met. The
// limit starts short, to save waiting, and doubles until the machine can meet it.
func Stretch(t testing.TB, promise string, limit time.Duration, try func(limit time.Duration) bool) {
	t.Helper()
	Repeat(t, promise, func() bool {
		defer func() { limit *= 2 }()
		return try(limit)
	})
}

// Expiring returns a context whose deadline passes when code that runs in it calls
// [Outrun], however long that code took to reach. It never ends otherwise.
func Expiring(values context.Context) context.Context {
	return &expiring{Context: context.WithoutCancel(values), made: time.Now(), done: make(chan struct{})}
}

// Outrun returns ctx's error once it has ended. If ctx comes from [Expiring], that
// is as soon as the caller has had most of its time, and so is to blame.
func Outrun(ctx context.Context) error {
	if e, ok := ctx.Value(expiringKey{}).(*expiring); ok {
		e.once.Do(func() {
			time.Sleep(time.Since(e.made))
			e.deadline = time.Now()
			close(e.done)
		})
	}
	<-ctx.Done()
	return ctx.Err()
}

type expiringKey struct{}

type expiring struct {
	context.Context
	made time.Time

	once     sync.Once
	deadline time.Time // set before done is closed
	done     chan struct{}
}

func (e *expiring) Done() <-chan struct{} { return e.done }

func (e *expiring) Err() error {
	select {
	case <-e.done:
		return context.DeadlineExceeded
	default:
		return nil
	}
}

// Deadline stays nearer than the library's 30 seconds for a step or a turn, so that
// their contexts report this deadline and not their own.
func (e *expiring) Deadline() (time.Time, bool) {
	if e.Err() != nil {
		return e.deadline, true
	}
	return time.Now().Add(25 * time.Second), true
}

func (e *expiring) Value(key any) any {
	if key == (expiringKey{}) {
		return e
	}
	return e.Context.Value(key)
}
