// Package spare keeps the library's own statements from queueing behind the user's
// work, with a connection outside the pool for when the pool is exhausted.
package spare

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

const (
	patience    = 10 * time.Millisecond  // with the pool, before a spare is opened
	rest        = 250 * time.Millisecond // after a spare has failed, before the next
	idleTime    = 2 * time.Second
	lifetime    = time.Minute
	openTimeout = 10 * time.Second
)

// Source is a pool of connections of type C.
type Source[C any] interface {
	// Acquire waits for one of the pool's connections, and Release gives it back.
	Acquire(ctx context.Context) (C, error)
	Release(conn C)

	// Exhausted reports whether Acquire would queue, and a spare may be used instead.
	Exhausted() bool

	// Open makes a connection beyond the pool's limit, and Close ends it.
	Open(ctx context.Context) (C, error)
	Close(spare C)

	// Prepare comes before each use of a spare, and reports whether it is fit.
	Prepare(ctx context.Context, spare C) bool
}

// Lane lends the pool's connections and at most one spare. It is safe for concurrent
// use. It has no goroutine while it is idle, and its spare closes by itself.
type Lane[C any] struct {
	source      Source[C]
	open, stale atomic.Bool
	alarms      alarms

	// slot is held to use, open or close the spare, and guards what follows.
	slot           chan struct{}
	conn           C
	opened, failed time.Time
	idle           *time.Timer
}

// NewLane returns a lane on source. It does not connect.
func NewLane[C any](source Source[C]) *Lane[C] {
	return &Lane[C]{source: source, slot: make(chan struct{}, 1)}
}

// Acquire returns a connection of the pool or the spare, whichever is free first.
// Call release once. It closes a spare that is not fit, and leaves a pooled
// connection to the pool's own checks.
func (l *Lane[C]) Acquire(ctx context.Context) (conn C, release func(fit bool), err error) {
	for {
		pooled, spare, err := l.race(ctx)
		switch {
		case spare && l.source.Prepare(ctx, l.conn):
			return l.conn, l.put, nil
		case spare:
			l.put(false)
		case err != nil:
			return conn, nil, err
		default:
			return pooled, func(bool) { l.source.Release(pooled) }, nil
		}
	}
}

// Retire keeps the spare that is now open, if any, from being lent again.
func (l *Lane[C]) Retire() { l.stale.Store(true) }

// race waits in the pool's queue. If it reports spare, the caller has the slot instead.
func (l *Lane[C]) race(ctx context.Context) (pooled C, spare bool, err error) {
	waiting, stop := context.WithCancel(ctx)
	defer stop()
	taken := make(chan bool, 1)
	rival := func() {
		taken <- l.take(waiting)
		stop()
	}
	var later *alarm
	if l.open.Load() && l.source.Exhausted() {
		go rival()
	} else {
		later = l.alarms.start(rival)
	}
	pooled, err = l.source.Acquire(waiting)
	if later != nil && l.alarms.stop(later) {
		return pooled, false, err
	}
	overtaken := err != nil && waiting.Err() != nil && ctx.Err() == nil
	stop()
	if spare = <-taken; spare && !overtaken {
		l.put(true)
	}
	return pooled, spare && overtaken, err
}

// take waits for the slot and an open spare, and reports false if ctx ends first.
func (l *Lane[C]) take(ctx context.Context) bool {
	for ctx.Err() == nil {
		if !l.source.Exhausted() { // the pool is only slow to connect
			loop.Sleep(ctx, patience)
			continue
		}
		select {
		case l.slot <- struct{}{}:
		case <-ctx.Done():
			return false
		}
		if l.open.Load() && !l.stale.Load() && time.Since(l.opened) < lifetime {
			return true
		}
		if since := time.Since(l.failed); since < rest {
			<-l.slot
			loop.Sleep(ctx, rest-since)
			continue
		}
		// This outlives the caller, or a pool that is always a little quicker
		// would have connections begun and dropped without end.
		go l.reopen()
	}
	return false
}

// reopen has the slot, and gives it back.
func (l *Lane[C]) reopen() {
	l.close()
	l.stale.Store(false)
	ctx, cancel := context.WithTimeout(context.Background(), openTimeout)
	defer cancel()
	conn, err := l.source.Open(ctx)
	if err == nil {
		l.conn, l.opened = conn, time.Now()
		l.open.Store(true)
	}
	l.put(err == nil)
}

// put gives the slot back.
func (l *Lane[C]) put(fit bool) {
	switch {
	case !fit:
		l.close()
		l.failed = time.Now()
	case l.idle == nil:
		l.idle = time.AfterFunc(idleTime, l.closeIdle)
	default:
		l.idle.Reset(idleTime)
	}
	<-l.slot
}

func (l *Lane[C]) closeIdle() {
	select {
	case l.slot <- struct{}{}:
		l.close()
		<-l.slot
	default: // its holder sets the timer again
	}
}

func (l *Lane[C]) close() {
	if l.open.Swap(false) {
		l.source.Close(l.conn)
		l.conn = *new(C)
	}
}
