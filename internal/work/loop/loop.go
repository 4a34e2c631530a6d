// Package loop holds the pieces that every Run method is made of.
package loop

import (
	"context"
	"log/slog"
	"time"
)

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Every calls fn now and then once an interval until ctx ends, or sooner when
// wake, which may be nil, is signalled. While fn reports that more work is
// waiting it is called again at once. Errors are logged under what.
func Every(ctx context.Context, interval time.Duration, wake <-chan struct{}, log *slog.Logger, what string,
	fn func(context.Context) (more bool, err error),
) {
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for ctx.Err() == nil {
		more, err := fn(ctx)
		if err != nil && ctx.Err() == nil {
			log.WarnContext(ctx, what+" failed, and will be tried again", "error", err)
		}
		if more && err == nil {
			continue
		}
		timer.Reset(interval)
		select {
		case <-timer.C:
		case <-wake:
		case <-ctx.Done():
		}
	}
}

// Grace returns a context that ends d after ctx does, for work that is allowed
// to finish during a shutdown.
func Grace(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	graceful, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		Sleep(graceful, d)
		cancel()
	})
	return graceful, func() {
		stop()
		cancel()
	}
}

// Within returns what call does, or ctx's error as soon as ctx ends. It is for a
// call that ignores its context, and that is harmless when left to finish alone.
func Within[T any](ctx context.Context, call func() (T, error)) (T, error) {
	type reply struct {
		value T
		err   error
	}
	done := make(chan reply, 1)
	go func() {
		value, err := call()
		done <- reply{value, err}
	}()
	var r reply
	select {
	case r = <-done:
	case <-ctx.Done():
		r.err = ctx.Err()
	}
	return r.value, r.err
}

// Signal marks a channel of capacity one, without blocking.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
