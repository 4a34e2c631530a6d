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

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/internal/connect"
)

// New returns a DB on pool, which stays yours to close. It does not connect.
func New(pool *pgxpool.Pool, cfg store.Config) (*store.DB[pgx.Tx], error) {
	if pool == nil {
		return nil, check.Invalid("pgxstore: the pool is nil")
	}
	return connect.DB[pgx.Tx](client{pool}, dialect.Postgres, cfg)
}

type client struct{ pool *pgxpool.Pool }

func (client) Classify(err error) driver.Fault {
	fault := dialect.PostgresFault(err)
	if fault == driver.NoFault && (errors.Is(err, pgconn.ErrConnClosed) || pgconn.SafeToRetry(err)) {
		return driver.Disconnected
	}
	return fault
}

func (d client) Query(ctx context.Context, stmts []driver.Statement) error {
	return d.pool.SendBatch(ctx, queue(&pgx.Batch{}, stmts)).Close()
}

func (d client) Run(ctx context.Context, stmts []driver.Statement) error {
	conn, err := d.pool.Acquire(ctx)
	if err != nil {
		return err
	}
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
