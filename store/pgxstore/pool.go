package pgxstore

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store/internal/spare"
)

// connection is one of the pool's, or a spare.
type connection struct {
	*pgx.Conn
	pooled *pgxpool.Conn // nil for a spare
}

type lane = spare.Lane[connection]

// source is the user's pool. It gives a spare the same settings and hooks.
type source struct {
	pool   *pgxpool.Pool
	config *pgxpool.Config
}

func (s source) Acquire(ctx context.Context) (connection, error) {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return connection{}, err
	}
	return connection{pooled.Conn(), pooled}, nil
}

func (source) Release(conn connection) { conn.pooled.Release() }

func (s source) Exhausted() bool {
	stat := s.pool.Stat()
	return stat.AcquiredConns()+stat.ConstructingConns() >= stat.MaxConns()
}

func (s source) Open(ctx context.Context) (connection, error) {
	config := s.config.ConnConfig.Copy()
	if hook := s.config.BeforeConnect; hook != nil {
		if err := hook(ctx, config); err != nil {
			return connection{}, err
		}
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if hook := s.config.AfterConnect; err == nil && hook != nil {
		if err = hook(ctx, conn); err != nil {
			_ = conn.Close(ctx) // err says more
		}
	}
	return connection{Conn: conn}, err
}

func (s source) Close(conn connection) {
	if hook := s.config.BeforeClose; hook != nil {
		hook(conn.Conn)
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed either way
}

func (s source) Prepare(ctx context.Context, conn connection) bool {
	if hook := s.config.PrepareConn; hook != nil {
		fit, err := hook(ctx, conn.Conn)
		return fit && err == nil
	}
	hook := s.config.BeforeAcquire //nolint:staticcheck // the pool still calls it
	return hook == nil || hook(ctx, conn.Conn)
}

// reusable reports whether a spare may be kept after a use that ended with err.
func (s source) reusable(conn *pgx.Conn, err error) bool {
	pg, hook := conn.PgConn(), s.config.AfterRelease
	return !pg.IsClosed() && !pg.IsBusy() && pg.TxStatus() == 'I' &&
		client{}.Classify(err) != driver.ReadOnly && (hook == nil || hook(conn))
}

// borrow calls use with a connection from l.
func (d client) borrow(ctx context.Context, l *lane, use func(*pgx.Conn) error) (err error) {
	conn, release, err := l.Acquire(ctx)
	if err != nil {
		return err
	}
	defer func() { release(conn.pooled != nil || d.reusable(conn.Conn, err)) }()
	return use(conn.Conn)
}

func (d client) Capacity() driver.Capacity { return driver.Capacity{Size: int(d.config.MaxConns)} }

// DropReadOnly drops them all. Those in use are closed as they come back.
func (d client) DropReadOnly() {
	d.own.Retire()
	d.renewals.Retire()
	d.pool.Reset()
}
