package onceward_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
)

func TestAHandlerHoldsBackNoSibling(t *testing.T) {
	hang := func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }
	for name, c := range map[string]struct {
		first         func(context.Context) error
		limit, starts time.Duration
		failure       string
	}{
		"a quick one goes first":      {func(context.Context) error { time.Sleep(time.Millisecond); return nil }, time.Minute, time.Millisecond, ""},
		"one that hangs":              {hang, time.Minute, 250 * time.Millisecond, "deadline exceeded"},
		"one that hangs, short of it": {hang, 100 * time.Millisecond, 25 * time.Millisecond, "deadline exceeded"},
		"one that panics":             {func(context.Context) error { panic("boom") }, time.Minute, 0, "panic: boom"},
		"one that returns a nil":      {func(context.Context) error { return (*onceward.LimitError)(nil) }, time.Minute, 0, "nil pointer"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), c.limit)
				defer cancel()
				var router onceward.Router
				began := time.Now()
				router.Handle("t", func(ctx context.Context, _ onceward.Message) error { return c.first(ctx) })
				router.Handle("t", func(ctx context.Context, _ onceward.Message) error {
					assert.Equal(t, c.starts, time.Since(began))
					return errors.Join(ctx.Err(), errors.New("the second ran"))
				})
				err := router.Publish(ctx, onceward.Message{Topic: "t"})
				require.ErrorContains(t, err, "the second ran")
				require.ErrorContains(t, err, c.failure)
			})
		})
	}
}
