package saga

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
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

// journal lets the starts and checkpoints of concurrent sagas share commits.
// Whoever finds no commit under way writes for all who are waiting.
type journal struct {
	core *storage.Core
	sql  *dialect

	mu      sync.Mutex
	queue   []*write
	writing bool

	// Most of a commit's cost is the same for one row as for twenty. Left alone,
	// busy sagas split into two groups that take turns, and pay it twice.
	expected int           // writers that waited or were answered as the last commit ended
	until    time.Time     // when to stop expecting them
	gathered chan struct{} // set while the leader waits for them
}

// write is one start or checkpoint.
type write struct {
	change *change
	insert bool

	cue chan cue
	receipt
	err error
}

// receipt is the database's answer to a write.
type receipt struct {
	written   bool // false if the key was taken, or the version was not the row's
	cancelled bool
}

// cue is what a waiting writer is told.
type cue int

const (
	answered cue = iota
	lead         // write the next batch
	alone        // the batch failed, perhaps because of another's row
)

// commit returns once c is durable, or is known not to be written, or after an
// error. It does not stop for a context, since others wait on the same commit.
func (j *journal) commit(c *change, insert bool) (receipt, error) {
	w := &write{change: c, insert: insert, cue: make(chan cue, 1)}
	j.mu.Lock()
	j.queue = append(j.queue, w)
	if !j.writing {
		j.writing = true
		w.cue <- lead
	} else if j.gathered != nil && len(j.queue) >= j.expected {
		loop.Signal(j.gathered)
	}
	j.mu.Unlock()

	for {
		switch <-w.cue {
		case lead:
			j.lead()
		case alone:
			w.err = j.send([]*write{w}, "")
			return w.receipt, w.err
		case answered:
			return w.receipt, w.err
		}
	}
}

// gather waits for the expected writers. It is called, and returns, with j.mu held.
func (j *journal) gather() {
	wait := time.Until(j.until)
	if len(j.queue) >= j.expected || wait <= 0 {
		return
	}
	gathered, timer := make(chan struct{}, 1), time.NewTimer(wait)
	defer timer.Stop()
	j.gathered = gathered
	j.mu.Unlock()
	select {
	case <-gathered:
	case <-timer.C:
	}
	j.mu.Lock()
	j.gathered = nil
}

func (j *journal) lead() {
	j.mu.Lock()
	j.gather()
	n := 0
	for bytes := 0; n < min(len(j.queue), batchRows) && bytes < batchBytes; n++ {
		bytes += len(j.queue[n].change.state)
	}
	batch := j.queue[:n:n]
	j.queue = j.queue[n:]
	j.mu.Unlock()

	// One row that another transaction has locked must not hold up every saga.
	err := j.send(batch, j.sql.impatient)
	outcome := answered
	if err != nil && !errors.Is(err, onceward.ErrUnavailable) && !errors.Is(err, context.DeadlineExceeded) {
		outcome = alone
	}

	j.mu.Lock()
	j.expected, j.until = min(len(j.queue)+len(batch), batchRows), time.Now().Add(linger)
	if j.writing = len(j.queue) > 0; j.writing {
		j.queue[0].cue <- lead
	} else {
		j.queue = nil
	}
	j.mu.Unlock()
	for _, w := range batch {
		w.err = err
		w.cue <- outcome
	}
}

func (j *journal) send(batch []*write, setting string) error {
	var inserts, saves [][]any
	byID := make(map[string]*write, len(batch))
	for _, w := range batch {
		// An instance that this process took over from itself can be here twice.
		// Only the later version can hold.
		if w.receipt = (receipt{}); byID[w.change.id] == nil || byID[w.change.id].change.version < w.change.version {
			byID[w.change.id] = w
		}
	}
	for _, w := range batch {
		if byID[w.change.id] != w {
			continue
		}
		if w.insert {
			inserts = append(inserts, w.change.insertRow())
		} else {
			saves = append(saves, w.change.saveRow())
		}
	}
	written := func(row storage.Row) error {
		var id string
		var cancelled bool
		if err := row.Scan(&id, &cancelled); err != nil {
			return err
		}
		byID[id].receipt = receipt{written: true, cancelled: cancelled}
		return nil
	}
	stmts := []storage.Statement{j.core.UseIndexes(), {SQL: setting}}
	if len(inserts) > 0 {
		stmts = append(stmts, j.sql.insert(inserts, written)...)
	}
	if len(saves) > 0 {
		stmts = append(stmts, j.sql.save(saves, written)...)
	}
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	return j.core.Run(ctx, stmts...)
}

// into is the callback for the write of a single row.
func (r *receipt) into(row storage.Row) error {
	var id string
	r.written = true
	return row.Scan(&id, &r.cancelled)
}
