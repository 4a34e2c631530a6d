package sqlstore

import (
	"context"
	"database/sql"
	"strings"
	"sync/atomic"

	"github.com/onceward/onceward/internal/storage/driver"
)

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

	// giveBack gives up the connection, and end both that and the turn.
	giveBack func(fit bool)
	end      func()
}

func (t *sqliteTx) lend(ctx context.Context) error {
	t.veto.Store(true)
	_, err := t.tx.ExecContext(ctx, "SAVEPOINT onceward_lent")
	return err
}

// release gives the connection back, with no transaction and no veto.
func (t *sqliteTx) release(ctx context.Context) {
	if t.tx != nil {
		_ = t.tx.Rollback() // it has mostly ended already
	}
	t.veto.Store(false)
	t.giveBack(ctx.Err() == nil) // or it may have been interrupted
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
