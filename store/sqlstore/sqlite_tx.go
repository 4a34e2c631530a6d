package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
)

const writerPatience = time.Minute

var errNoTurn = onceward.Unavailable(errors.New(
	"sqlstore: waited a minute for SQLite's one write lock: is this transaction being begun inside another?"))

// sqliteTx is a transaction that has the write lock.
//
// SQLite rolls back by itself when a write is interrupted, meets ON CONFLICT
// ROLLBACK or RAISE(ROLLBACK), or finds the disk full. It then commits each later
// statement alone. So a lent transaction holds a savepoint, whose loss shows that
// this happened, and its connection refuses every commit until it is reclaimed.
type sqliteTx struct {
	tx   *sql.Tx
	conn *sql.Conn
	veto *atomic.Bool

	// end gives up the connection and the turn.
	end func()
}

func (s sqlite) begin(ctx context.Context, pool *sql.DB, _ sql.IsolationLevel, lent bool) (transaction, error) {
	wait, cancel := context.WithTimeoutCause(ctx, writerPatience, errNoTurn)
	defer cancel()
	select {
	case s.turn <- struct{}{}:
	case <-wait.Done():
		return nil, context.Cause(wait)
	}
	t, err := beginWriting(ctx, pool, lent)
	for isBusy(err) && loop.Sleep(wait, 5*time.Millisecond) {
		t, err = beginWriting(ctx, pool, lent)
	}
	if err != nil {
		<-s.turn
		return nil, err
	}
	// The lock is given up when ctx ends, even if the callback never returns.
	release := sync.OnceFunc(func() {
		t.release()
		<-s.turn
	})
	stop := context.AfterFunc(ctx, release)
	t.end = func() {
		stop()
		release()
	}
	return t, nil
}

// beginWriting takes the write lock at once, however the file was opened. A
// transaction that read first could be refused it later.
func beginWriting(ctx context.Context, pool *sql.DB, lent bool) (_ *sqliteTx, err error) {
	t := &sqliteTx{veto: new(atomic.Bool)}
	if t.conn, err = pool.Conn(ctx); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = cmp.Or(ctx.Err(), err)
			t.release()
		}
	}()
	if lent {
		if err := t.conn.Raw(func(conn any) error { t.veto = commitVeto(conn); return nil }); err != nil {
			return nil, err
		}
	}
	// Only BEGIN ends with ctx. If database/sql rolled back by itself later, release
	// could not wait for a statement that is running before it lifts the veto.
	beginning, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, cancel)()
	if t.tx, err = t.conn.BeginTx(beginning, nil); err != nil {
		return nil, err
	}
	// Before the first migration there is no such table, and creating it takes the lock.
	if _, err := t.tx.ExecContext(ctx, "DELETE FROM onceward_migrations WHERE 0"); isBusy(err) {
		return nil, err
	}
	if lent {
		t.veto.Store(true)
		_, err = t.tx.ExecContext(ctx, "SAVEPOINT onceward_lent")
	}
	return t, err
}

// release returns the connection to the pool, with no transaction and no veto.
func (t *sqliteTx) release() {
	if t.tx != nil {
		_ = t.tx.Rollback() // it has mostly ended already
	}
	t.veto.Store(false)
	_ = t.conn.Close() // fails only if database/sql has discarded it
}

func (t *sqliteTx) Tx() *sql.Tx { return t.tx }

func (t *sqliteTx) reclaim(ctx context.Context, _ bool) error {
	_, err := t.tx.ExecContext(ctx, "RELEASE onceward_lent")
	switch {
	case err == nil:
	case strings.Contains(err.Error(), "no such savepoint"):
		return driver.ErrTxEnded
	case strings.Contains(err.Error(), "statements in progress"):
		// The savepoint is there, and the commit closes the callback's rows.
	default:
		return ended(ctx, err)
	}
	t.veto.Store(false)
	return nil
}

func (t *sqliteTx) commit(ctx context.Context) error {
	defer t.end()
	return ended(ctx, t.tx.Commit())
}

// Rollback never finds a connection lost, since there is no server.
func (t *sqliteTx) Rollback(ctx context.Context) error {
	defer t.end()
	err := t.tx.Rollback()
	if err != nil && strings.Contains(err.Error(), "no transaction is active") {
		return driver.ErrTxEnded
	}
	return ended(ctx, err)
}
