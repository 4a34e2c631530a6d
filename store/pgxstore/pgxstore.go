// Package pgxstore connects Onceward to PostgreSQL through pgx.
//
// It is the fastest driver: the library's statements travel with BEGIN and
// COMMIT, and workers in other processes are woken by LISTEN, on one connection
// outside the pool. It works in every pgx query mode, and behind PgBouncer in
// transaction mode, where workers poll instead.
package pgxstore

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/internal/connect"
	"github.com/onceward/onceward/store/internal/spare"
)

// New returns a DB on pool, which stays yours to close. It does not connect.
//
// While every connection of the pool is in use, the DB opens up to two more for
// its own statements, with the pool's settings and hooks.
func New(pool *pgxpool.Pool, cfg store.Config) (*store.DB[pgx.Tx], error) {
	if pool == nil {
		return nil, check.Invalid("pgxstore: the pool is nil")
	}
	s := source{pool, pool.Config()}
	return connect.DB[pgx.Tx](client{source: s, own: spare.NewLane(s), renewals: spare.NewLane(s)}, dialect.Postgres, cfg)
}

type client struct {
	source

	// Renewals have a lane to themselves, since other statements can wait for a row.
	own, renewals *lane
}

func (client) Classify(err error) driver.Fault {
	fault := dialect.PostgresFault(err)
	if fault == driver.NoFault && (errors.Is(err, pgconn.ErrConnClosed) || pgconn.SafeToRetry(err)) {
		return driver.Disconnected
	}
	return fault
}

func (d client) Query(ctx context.Context, stmts []driver.Statement) error {
	return d.borrow(ctx, d.own, func(conn *pgx.Conn) error {
		return conn.SendBatch(ctx, queue(&pgx.Batch{}, stmts)).Close()
	})
}

func (d client) Run(ctx context.Context, stmts []driver.Statement) error {
	return d.borrow(ctx, d.own, func(conn *pgx.Conn) error { return run(ctx, conn, stmts) })
}

func (d client) Renew(ctx context.Context, stmts []driver.Statement) (time.Time, error) {
	began := time.Now()
	return began, d.borrow(ctx, d.renewals, func(conn *pgx.Conn) error { return run(ctx, conn, stmts) })
}

func run(ctx context.Context, conn *pgx.Conn, stmts []driver.Statement) error {
	batch := &pgx.Batch{}
	batch.Queue("begin isolation level read committed")
	return commit(ctx, conn, queue(batch, stmts))
}

func (client) Exec(ctx context.Context, tx pgx.Tx, stmts []driver.Statement) error {
	if tx == nil {
		return check.Invalid("the transaction is nil")
	}
	if managed, ok := tx.(*managedTx); ok {
		if err := managed.spoilt(); err != nil {
			return err
		}
	}
	if s := stmts[0]; len(stmts) == 1 && s.Row == nil && s.Affected == nil {
		_, err := tx.Exec(ctx, s.SQL, s.Args...)
		return err
	}
	return tx.SendBatch(ctx, queue(&pgx.Batch{}, stmts)).Close()
}

func queue(batch *pgx.Batch, stmts []driver.Statement) *pgx.Batch {
	for _, s := range stmts {
		query := batch.Queue(s.SQL, s.Args...)
		switch row, affected := s.Row, s.Affected; {
		case row != nil:
			query.Query(func(rows pgx.Rows) error {
				for rows.Next() {
					if err := row(rows); err != nil {
						return err
					}
				}
				if affected != nil {
					*affected = rows.CommandTag().RowsAffected()
				}
				return rows.Err()
			})
		case affected != nil:
			query.Exec(func(tag pgconn.CommandTag) error {
				*affected = tag.RowsAffected()
				return nil
			})
		}
	}
	return batch
}
