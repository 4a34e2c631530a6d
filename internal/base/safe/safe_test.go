package safe_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/safe"
)

type wrapper struct{ inner error }

func (*wrapper) Error() string   { return "wrapper" }
func (w *wrapper) Unwrap() error { return w.inner }

func TestCall(t *testing.T) {
	plain, loop := errors.New("plain"), &wrapper{}
	loop.inner = loop
	for name, c := range map[string]struct {
		err  error
		want string
	}{
		"a nil pointer":                 {(*onceward.LimitError)(nil), "*onceward.LimitError is or wraps a nil pointer"},
		"one that panics as it unwraps": {(*wrapper)(nil), "nil pointer"},
		"one inside a mark":             {onceward.Permanent((*onceward.RetryError)(nil)), "nil pointer"},
		"one inside a text":             {fmt.Errorf("call: %w", (*onceward.LimitError)(nil)), "nil pointer"},
		"one of several":                {errors.Join(plain, (*wrapper)(nil)), "nil pointer"},
		"an error that wraps itself":    {loop, "wraps itself"},
	} {
		t.Run(name, func(t *testing.T) {
			err := safe.Call(func() error { return c.err })
			require.ErrorContains(t, err, c.want)
			require.NotErrorIs(t, err, onceward.ErrPermanent)
		})
	}
	require.NoError(t, safe.Call(func() error { return nil }))
	require.Same(t, plain, safe.Call(func() error { return plain }))
	require.ErrorContains(t, safe.Call(func() error { panic("boom") }), "panic: boom")
}
