package gather_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/work/gather"
)

// A call's input is how many seconds it makes its batch take, and so is its result.
func TestBatcher(t *testing.T) {
	const fails, hangs = -1, 1 << 20
	errRun := errors.New("the batch failed")
	type call struct {
		in        int
		at, leave time.Duration
		want      error
	}
	for _, tt := range []struct {
		name    string
		calls   []call
		batches []int // their sizes
	}{
		{"calls that come together share a batch", []call{{in: 1}, {in: 2}, {in: 3, at: time.Second / 2}}, []int{3}},
		{"an error goes to every caller", []call{{in: 1, want: errRun}, {in: fails, want: errRun}}, []int{2}},
		{"a batch is bounded", make([]call, 1001), []int{1, 1000}},
		{"a caller that leaves early is left out", []call{{in: fails, leave: time.Second / 2, want: context.DeadlineExceeded}, {in: 1}}, []int{1}},
		{"a caller that leaves cancels no other", []call{{in: 9, leave: 2 * time.Second, want: context.DeadlineExceeded}, {in: 1}}, []int{2}},
		{"a batch that hangs delays no other, and ends with its last caller", []call{
			{in: hangs, leave: time.Hour, want: context.DeadlineExceeded}, {in: 1, at: time.Minute, leave: time.Minute},
		}, []int{1, 1}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				sizes := make(chan int, len(tt.calls))
				b := gather.New(time.Second, func(ctx context.Context, ins []int) ([]int, error) {
					sizes <- len(ins)
					if slices.Contains(ins, fails) {
						return nil, errRun
					}
					select {
					case <-time.After(time.Duration(slices.Max(ins)) * time.Second):
					case <-ctx.Done():
					}
					return ins, ctx.Err()
				})
				var callers sync.WaitGroup
				for _, c := range tt.calls {
					callers.Go(func() {
						time.Sleep(c.at)
						ctx, cancel := context.WithCancel(t.Context())
						defer cancel()
						if c.leave > 0 {
							ctx, cancel = context.WithTimeout(ctx, c.leave)
							defer cancel()
						}
						if out, err := b.Do(ctx, c.in); assert.ErrorIs(t, err, c.want) && err == nil {
							assert.Equal(t, c.in, out)
						}
					})
				}
				callers.Wait()
				var got []int
				for len(sizes) > 0 {
					got = append(got, <-sizes)
				}
				assert.ElementsMatch(t, tt.batches, got)
			})
		})
	}
}
