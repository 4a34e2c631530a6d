package oncewardtest

import (
	"context"
	"testing"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

// patience is long because it only matters when a test is about to fail.
const patience = 30 * time.Second

// patient does not stem from the test's context, which has ended by clean-up.
func patient() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), patience)
}

// eventually calls done at least once, and reports whether it came true in time.
func eventually(t testing.TB, done func() bool) bool {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for pause := time.Millisecond; !done(); pause = min(2*pause, 20*time.Millisecond) {
		if !loop.Sleep(ctx, pause) {
			return false
		}
	}
	return true
}

// finishes calls fn, and reports whether it returned in time.
func finishes(fn func()) bool {
	done := make(chan struct{})
	go func() {
		defer close(done)
		fn()
	}()
	select {
	case <-done:
		return true
	case <-time.After(patience):
		return false
	}
}
