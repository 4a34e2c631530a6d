// Package gather turns calls that come at about the same time into one.
package gather

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// mostCalls bounds a batch, so that a slow machine can still finish one.
const mostCalls = 1000

// Batcher gathers calls into batches. It is safe for concurrent use, and has no
// goroutine while it is idle.
type Batcher[In, Out any] struct {
	wait time.Duration
	run  func(context.Context, []In) ([]Out, error)

	mu   sync.Mutex
	open *batch[In, Out]
}

type batch[In, Out any] struct {
	calls   []*call[In, Out]
	waiting int
	cancel  context.CancelFunc // set once it runs
	done    chan struct{}
	err     error
}

type call[In, Out any] struct {
	in   In
	out  Out
	left bool
}

// New returns a Batcher that runs each batch wait after its first call. run returns
// one result for each input, in order, or an error for them all.
//
// Batches run concurrently, so one that hangs delays no other. run's context has no
// values and no deadline, and ends when the batch's last caller has left.
func New[In, Out any](wait time.Duration, run func(context.Context, []In) ([]Out, error)) *Batcher[In, Out] {
	return &Batcher[In, Out]{wait: wait, run: run}
}

// Do adds in to a batch and returns its result. If ctx ends first, Do returns its
// error at once, and in is run only if its batch had begun.
func (b *Batcher[In, Out]) Do(ctx context.Context, in In) (out Out, err error) {
	if err := ctx.Err(); err != nil {
		return out, err
	}
	c := &call[In, Out]{in: in}
	joined := b.join(c)
	select {
	case <-joined.done:
		return c.out, joined.err
	case <-ctx.Done():
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	c.left = true
	if joined.waiting--; joined.waiting == 0 && joined.cancel != nil {
		joined.cancel()
	}
	return out, ctx.Err()
}

func (b *Batcher[In, Out]) join(c *call[In, Out]) *batch[In, Out] {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open == nil || len(b.open.calls) == mostCalls {
		next := &batch[In, Out]{done: make(chan struct{})}
		b.open = next
		time.AfterFunc(b.wait, func() { b.flush(next) })
	}
	b.open.calls = append(b.open.calls, c)
	b.open.waiting++
	return b.open
}

func (b *Batcher[In, Out]) flush(due *batch[In, Out]) {
	defer close(due.done)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	b.mu.Lock()
	if b.open == due {
		b.open = nil
	}
	due.cancel = cancel
	calls, ins := make([]*call[In, Out], 0, due.waiting), make([]In, 0, due.waiting)
	for _, c := range due.calls {
		if !c.left {
			calls, ins = append(calls, c), append(ins, c.in)
		}
	}
	b.mu.Unlock()
	if len(ins) == 0 {
		return
	}

	outs, err := b.run(ctx, ins)
	if err == nil && len(outs) != len(ins) {
		err = fmt.Errorf("gather: a batch of %d had %d results", len(ins), len(outs))
	}
	if due.err = err; err == nil {
		for i, c := range calls {
			c.out = outs[i]
		}
	}
}
