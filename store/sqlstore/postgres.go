package sqlstore

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"encoding/hex"
	"errors"
	"strconv"
	"strings"

	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

type postgres struct{}

// unsent is the shape of pgx's errors that know whether a statement left the client.
type unsent interface {
	error
	SafeToRetry() bool
}

// Classify knows pgx's stdlib, lib/pq and bun's pgdriver.
func (postgres) Classify(err error) driver.Fault {
	fault := dialect.PostgresFault(err)
	if _, own := errors.AsType[unsent](err); own && fault == driver.NoFault {
		return driver.Disconnected
	}
	return fault
}

// checkOpen has nothing to do: after an error PostgreSQL refuses every statement.
func (postgres) checkOpen(context.Context, *sql.Tx) error { return nil }

func (postgres) capacity(p pool) driver.Capacity {
	return driver.Capacity{Size: p.size(), FreedByContext: true}
}

func (postgres) begin(ctx context.Context, d client, use purpose) (transaction, error) {
	if use == lending {
		tx, err := d.pool.BeginTx(ctx, nil)
		return &postgresTx{tx: tx}, err
	}
	l := &loan{pool: d.pool, lane: d.lane(use)}
	tx, err := l.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		l.end(ctx, err)
		return nil, err
	}
	return &postgresTx{tx: tx, loan: *l}, nil
}

type postgresTx struct {
	tx   *sql.Tx
	loan loan // empty if tx is lent

	// unchecked is why reclaim got no answer, if it let the commit go ahead.
	unchecked error
}

func (t *postgresTx) Tx() *sql.Tx { return t.tx }

// reclaim has to ask the server. COMMIT succeeds outside a transaction, and
// pgdriver does not notice when it is answered with ROLLBACK.
func (t *postgresTx) reclaim(ctx context.Context, alone bool) error {
	_, err := t.tx.ExecContext(ctx, "SAVEPOINT onceward_open; RELEASE SAVEPOINT onceward_open")
	switch err = ended(ctx, err); {
	case err == nil:
	case dialect.SQLState(err) == "25P01":
		return driver.ErrTxEnded
	case alone && !errors.Is(err, driver.ErrTxEnded) && ctx.Err() == nil &&
		(errors.Is(err, sqldriver.ErrBadConn) || postgres{}.Classify(err) == driver.NoFault):
		// The callback may have left rows open, which a commit closes first.
		t.unchecked = err
		return nil
	}
	return err
}

func (t *postgresTx) commit(ctx context.Context) error {
	err := t.tx.Commit()
	t.loan.end(ctx, err)
	failure, fromPgx := errors.AsType[unsent](err)
	switch {
	case err == nil, errors.Is(err, sql.ErrTxDone):
		return ended(ctx, err)
	case fromPgx && failure.SafeToRetry(),
		errors.Is(err, sqldriver.ErrBadConn) && errors.Is(t.unchecked, sqldriver.ErrBadConn):
		return err // the connection had gone before
	// pgx and lib/pq have no type for finding that the transaction had failed.
	case strings.Contains(err.Error(), "resulted in rollback"), strings.Contains(err.Error(), "in a failed transaction"):
		return err
	}
	return dialect.PostgresCommitError(err)
}

func (t *postgresTx) Rollback(ctx context.Context) error {
	err := t.tx.Rollback()
	t.loan.end(ctx, err)
	// lib/pq refuses to roll back outside a transaction.
	if err != nil && strings.Contains(err.Error(), "unexpected transaction status idle") {
		return driver.ErrTxEnded
	}
	return ended(ctx, err)
}

// arg writes slices as array literals, which every PostgreSQL driver can send.
func (postgres) arg(value any) any {
	switch v := value.(type) {
	case []int64:
		return arrayLiteral(v, func(b []byte, n int64) []byte { return strconv.AppendInt(b, n, 10) })
	case []string:
		return arrayLiteral(v, func(b []byte, s string) []byte {
			b = append(b, '"')
			for i := range len(s) {
				if s[i] == '"' || s[i] == '\\' {
					b = append(b, '\\')
				}
				b = append(b, s[i])
			}
			return append(b, '"')
		})
	case [][]byte:
		return arrayLiteral(v, func(b, data []byte) []byte {
			if data == nil {
				return append(b, "NULL"...)
			}
			return append(hex.AppendEncode(append(b, `"\\x`...), data), '"')
		})
	}
	return value
}

func arrayLiteral[T any](items []T, appendItem func([]byte, T) []byte) string {
	b := []byte{'{'}
	for i, item := range items {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendItem(b, item)
	}
	return string(append(b, '}'))
}
