package consume

import (
	"context"
	"slices"
	"sync"
	"time"
)

// call is a delivery in a batch consumer's queue.
type call struct {
	*delivery
	ctx    context.Context
	giveUp time.Time // if it is still waiting for its first batch

	// turn receives one instruction for each stay in the queue.
	turn chan instruction

	// part is the first call of the piece of a split batch that this one is
	// in, or nil if it has not been in a batch.
	part *call
}

// instruction tells a call what to do next.
type instruction struct {
	action action
	result result // for finish
}

type action int

const (
	finish  action = iota // return the result
	lead                  // run the next batch
	goAlone               // run outside any batch
	giveUp                // put the delivery off
	requeue               // wait for another batch; the call is not told
)

// queue lines calls up for batches. It has no goroutine: the first call of each
// batch runs it, and passes the lead on.
type queue struct {
	mu      sync.Mutex
	waiting []*call
	led     bool

	timer     *time.Timer
	dismissAt time.Time // zero if the timer is not set
}

// join adds c, which leads at once if nothing else is going on.
func (q *queue) join(c *call) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.led {
		q.waiting = append(q.waiting, c)
		q.watchLocked(c.giveUp)
		return
	}
	q.led = true
	c.turn <- instruction{action: lead}
}

// watchLocked has dismiss called by at. One timer serves the whole queue.
func (q *queue) watchLocked(at time.Time) {
	switch {
	case q.timer == nil:
		q.timer = time.AfterFunc(time.Until(at), q.dismiss)
	case q.dismissAt.IsZero() || at.Before(q.dismissAt):
		q.timer.Reset(time.Until(at))
	default:
		return
	}
	q.dismissAt = at
}

// dismiss sends away the calls that have waited too long. A piece of a split
// batch stays, or a batch that is slow to fail would never be narrowed down.
func (q *queue) dismiss() {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	q.dismissAt = time.Time{}
	q.waiting = slices.DeleteFunc(q.waiting, func(c *call) bool {
		switch {
		case c.part != nil:
		case c.giveUp.After(now):
			q.watchLocked(c.giveUp)
		default:
			c.turn <- instruction{action: giveUp}
			return true
		}
		return false
	})
}

// await returns c's next instruction, or an error once it has left the queue. A call
// that is in a running batch stays to the end, which its context hastens.
func (q *queue) await(c *call) (instruction, error) {
	select {
	case next := <-c.turn:
		return next, nil
	case <-c.ctx.Done():
	}
	if q.leave(c) {
		return instruction{}, c.ctx.Err()
	}
	return <-c.turn, nil
}

// leave removes c if it is waiting.
func (q *queue) leave(c *call) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.waiting, c)
	if i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
	}
	return i >= 0
}

// take returns leader's batch, in order of arrival. A second copy of a message
// stays behind, to learn from a later batch what became of the first.
func (q *queue) take(leader *call, size int) []*call {
	q.mu.Lock()
	defer q.mu.Unlock()
	size = min(size, len(q.waiting)+1)
	batch := append(make([]*call, 0, size), leader)
	taken := make(map[string]bool, size)
	taken[leader.mark.ID] = true
	q.waiting = slices.DeleteFunc(q.waiting, func(c *call) bool {
		if len(batch) == size || c.part != leader.part || taken[c.mark.ID] {
			return false
		}
		batch, taken[c.mark.ID] = append(batch, c), true
		return true
	})
	return batch
}

// release gives each call of a batch its instruction, and passes the lead on unless
// the batch has done so. Calls that go back in the queue keep their places at
// its front, in two pieces.
func (q *queue) release(batch []*call, instructions []instruction, passed bool, putOff func(error) result) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var again []*call
	for i, c := range batch {
		switch {
		case instructions[i].action != requeue:
			c.turn <- instructions[i]
		case c.ctx.Err() != nil:
			c.turn <- instruction{result: putOff(c.ctx.Err())}
		default:
			again = append(again, c)
		}
	}
	for piece := range slices.Chunk(again, max((len(again)+1)/2, 1)) {
		for _, c := range piece {
			c.part = piece[0]
		}
	}
	q.waiting = slices.Insert(q.waiting, 0, again...)
	if !passed || !q.led {
		q.passLocked()
	}
}

// pass lets the next batch begin.
func (q *queue) pass() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.passLocked()
}

func (q *queue) passLocked() {
	if q.led = len(q.waiting) > 0; q.led {
		q.waiting[0].turn <- instruction{action: lead}
		q.waiting = slices.Delete(q.waiting, 0, 1)
	}
}
