package saga

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/loop"
)

const (
	// statementTimeout gets a worker off a connection that has gone silent.
	statementTimeout = 15 * time.Second

	// A commit takes no more than this from the queue.
	batchRows  = 500
	batchBytes = 8 << 20

	// linger is how long after one commit the next waits for its writers to return.
	linger = 500 * time.Microsecond
)

// groupCommit lets the starts, checkpoints and signals of concurrent sagas share commits.
// Whoever finds no commit under way writes for all who are waiting.
type groupCommit struct {
	core  *storage.Core
	table sagadb.Table
	round loop.Round

	mu      sync.Mutex
	queue   []*write
	writing bool

	// Most of a commit's cost is the same for one row as for twenty. Left alone,
	// busy sagas split into two groups that take turns, and pay it twice.
	expected int           // writers that waited or were answered as the last commit ended
	until    time.Time     // when to stop expecting them
	gathered chan struct{} // set while the leader waits for them
}

// write is one start, checkpoint or signal.
type write struct {
	sagadb.Write
	told chan order
	err  error
}

// order is what a waiting writer is told.
type order int

const (
	answered order = iota
	lead           // write the next batch
	alone          // the batch failed, perhaps because of another's row
)

// commit returns once c is durable, or is known not to be written, or after an
// error. It does not stop for a context, since others wait on the same commit.
func (g *groupCommit) commit(c *sagadb.Checkpoint, insert bool) (sagadb.Receipt, error) {
	return g.write(sagadb.Write{Checkpoint: c, Insert: insert})
}

// signal commits s. If ctx ends first it may still do so, and s must not be read.
func (g *groupCommit) signal(ctx context.Context, s *sagadb.Sending) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		_, err := g.write(sagadb.Write{Sending: s})
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *groupCommit) write(what sagadb.Write) (sagadb.Receipt, error) {
	w := &write{Write: what, told: make(chan order, 1)}
	g.mu.Lock()
	g.queue = append(g.queue, w)
	if !g.writing {
		g.writing = true
		w.told <- lead
	} else if g.gathered != nil && len(g.queue) >= g.expected {
		loop.Signal(g.gathered)
	}
	g.mu.Unlock()

	for {
		switch <-w.told {
		case lead:
			g.lead()
		case alone:
			w.err = g.send([]*write{w}, false)
			return w.Receipt, w.err
		case answered:
			return w.Receipt, w.err
		}
	}
}

// gather waits for the expected writers. It is called, and returns, with g.mu held.
func (g *groupCommit) gather() {
	wait := time.Until(g.until)
	if len(g.queue) >= g.expected || wait <= 0 {
		return
	}
	gathered, timer := make(chan struct{}, 1), time.NewTimer(wait)
	defer timer.Stop()
	g.gathered = gathered
	g.mu.Unlock()
	select {
	case <-gathered:
	case <-timer.C:
	}
	g.mu.Lock()
	g.gathered = nil
}

func (g *groupCommit) lead() {
	g.mu.Lock()
	g.gather()
	n := 0
	for bytes := 0; n < min(len(g.queue), g.round.Size(batchRows)) && bytes < batchBytes; n++ {
		bytes += g.queue[n].Bytes()
	}
	batch := g.queue[:n:n]
	g.queue = g.queue[n:]
	g.mu.Unlock()

	// One row that another transaction has locked must not hold up every saga.
	began := time.Now()
	err := g.send(batch, true)
	g.round.Ended(n, time.Since(began), g.core.WasSlow(err))
	outcome := answered
	if err != nil && !errors.Is(err, onceward.ErrUnavailable) && !errors.Is(err, context.DeadlineExceeded) {
		outcome = alone
	}

	g.mu.Lock()
	g.expected, g.until = min(len(g.queue)+len(batch), batchRows), time.Now().Add(linger)
	if g.writing = len(g.queue) > 0; g.writing {
		g.queue[0].told <- lead
	} else {
		g.queue = nil
	}
	g.mu.Unlock()
	for _, w := range batch {
		w.err = err
		w.told <- outcome
	}
}

func (g *groupCommit) send(batch []*write, impatient bool) error {
	writes := make([]*sagadb.Write, len(batch))
	for i, w := range batch {
		writes[i] = &w.Write
	}
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	return g.table.Commit(ctx, writes, impatient)
}
