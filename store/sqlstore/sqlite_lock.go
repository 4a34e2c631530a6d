package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
)

const writerPatience = time.Minute

var (
	errNoTurn = onceward.Unavailable(errors.New(
		"sqlstore: waited a minute for SQLite's one write lock: is this transaction being begun inside another?"))
	errPassed = errors.New("a renewal goes first")
)

func (sqlite) capacity(pool) driver.Capacity {
	return driver.Capacity{Size: 1, FreedByContext: true, Patience: writerPatience, Timeout: errNoTurn}
}

func (s sqlite) begin(ctx context.Context, d client, use purpose) (transaction, error) {
	wait, cancel := context.WithTimeoutCause(ctx, writerPatience, errNoTurn)
	defer cancel()
	w := s.turns.join(use == renewing)
	leave := w.leave
	if use == lending {
		select {
		case s.lent <- struct{}{}:
		case <-wait.Done():
			leave()
			return nil, context.Cause(wait)
		}
		leave = func() {
			w.leave()
			<-s.lent
		}
	}
	t, err := tryWriting(ctx, wait, d, use, w)
	for errors.Is(err, errPassed) || isBusy(err) && loop.Sleep(wait, poll) {
		w.pass()
		t, err = tryWriting(ctx, wait, d, use, w)
	}
	if err != nil {
		leave()
		return nil, cmp.Or(ctx.Err(), err)
	}
	// The lock is given up when ctx ends, even if the callback never returns.
	release := sync.OnceFunc(func() {
		t.release(ctx)
		leave()
	})
	stop := context.AfterFunc(ctx, release)
	t.end = func() {
		stop()
		release()
	}
	return t, nil
}

// tryWriting waits for w's turn and a connection, and asks for the write lock once.
func tryWriting(ctx, wait context.Context, d client, use purpose, w *writer) (_ *sqliteTx, err error) {
	t := &sqliteTx{veto: new(atomic.Bool)}
	defer func() {
		if err != nil && t.conn != nil {
			t.release(ctx)
		}
	}()
	// A transaction that has no spare must not keep the turn from those that have,
	// while it waits for the pool. But they may need a pool's only connection.
	if use == lending && d.pool.size() != 1 {
		if err := t.connect(ctx, d, use); err != nil {
			return nil, err
		}
	}
	if err := w.await(wait); err != nil {
		return nil, err
	}
	if pause := w.pause(); pause > 0 && !loop.Sleep(wait, pause) {
		return nil, context.Cause(wait)
	}
	if t.conn == nil {
		if err := t.connect(ctx, d, use); err != nil {
			return nil, err
		}
	}
	if w.mustPass() {
		return nil, errPassed
	}
	asked := time.Now()
	if err := t.lock(ctx); err != nil {
		return nil, err
	}
	w.lock(asked)
	if use == lending {
		err = t.lend(ctx)
	}
	return t, err
}

func (t *sqliteTx) connect(ctx context.Context, d client, use purpose) (err error) {
	if use != lending {
		t.conn, t.giveBack, err = d.lane(use).Acquire(ctx)
		return err
	}
	t.giveBack = func(bool) { d.pool.Release(t.conn) }
	if t.conn, err = d.pool.Conn(ctx); err != nil {
		return err
	}
	return t.conn.Raw(func(conn any) error { t.veto = commitVeto(conn); return nil })
}

// lock takes the write lock at once, however the file was opened. A transaction
// that read first could be refused it later.
func (t *sqliteTx) lock(ctx context.Context) (err error) {
	// SQLite's own wait ignores ctx, and sleeps through other processes' gaps.
	var timeout int
	steady := context.WithoutCancel(ctx)
	if err := t.conn.QueryRowContext(steady, "PRAGMA busy_timeout").Scan(&timeout); err != nil {
		return err
	}
	if _, err := t.conn.ExecContext(steady, "PRAGMA busy_timeout = 0"); err != nil {
		return err
	}
	defer func() {
		_, unrestored := t.conn.ExecContext(steady, "PRAGMA busy_timeout = "+strconv.Itoa(timeout))
		err = cmp.Or(err, unrestored)
	}()
	// The transaction does not end with ctx. If database/sql rolled back by itself, release
	// could not wait for a statement that is running before it lifts the veto.
	if t.tx, err = t.conn.BeginTx(steady, nil); err != nil {
		return err
	}
	// Before the first migration there is no such table, and creating it takes the lock.
	if _, err := t.tx.ExecContext(steady, "DELETE FROM onceward_migrations WHERE 0"); isBusy(err) {
		return err
	}
	return ctx.Err()
}
