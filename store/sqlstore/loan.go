package sqlstore

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"errors"

	"github.com/onceward/onceward/internal/storage/driver"
)

// loan is a connection from a lane, for one statement or one transaction. Like
// sql.DB, it takes another if the driver finds one dead before anything is sent.
type loan struct {
	pool    pool
	lane    *lane
	release func(fit bool)
}

func borrow[T any](ctx context.Context, l *loan, start func(*sql.Conn) (T, error)) (started T, err error) {
	for try, tries := 1, 0; ; try++ {
		var conn *sql.Conn
		if conn, l.release, err = l.lane.Acquire(ctx); err != nil {
			return started, err
		}
		if started, err = start(conn); !errors.Is(err, sqldriver.ErrBadConn) {
			return started, err
		}
		if try == 1 { // every idle connection may be dead too
			tries = l.pool.Stats().Idle + 3
		}
		if try == tries {
			return started, err
		}
		l.release(false)
	}
}

func (l *loan) BeginTx(ctx context.Context, options *sql.TxOptions) (*sql.Tx, error) {
	return borrow(ctx, l, func(conn *sql.Conn) (*sql.Tx, error) { return conn.BeginTx(ctx, options) })
}

func (l *loan) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return borrow(ctx, l, func(conn *sql.Conn) (sql.Result, error) { return conn.ExecContext(ctx, query, args...) })
}

func (l *loan) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return borrow(ctx, l, func(conn *sql.Conn) (*sql.Rows, error) { return conn.QueryContext(ctx, query, args...) })
}

// end gives the connection back, if there is one, after a use that ended with err.
func (l *loan) end(ctx context.Context, err error) {
	switch {
	case l.release == nil:
	case ctx.Err() != nil:
		go l.release(false) // it waits for database/sql's own rollback
	case err == nil:
		l.release(true)
	default:
		fault := postgres{}.Classify(err)
		l.release(fault != driver.Disconnected && fault != driver.Expired && fault != driver.ReadOnly)
	}
}
