package sqlstore

import (
	"context"
	"database/sql"

	"github.com/onceward/onceward/internal/storage/driver"
)

// querier is a connection or a transaction.
type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func (d client) send(ctx context.Context, q querier, stmts []driver.Statement) error {
	for _, s := range stmts {
		args := make([]any, len(s.Args))
		for i, value := range s.Args {
			args[i] = d.arg(value)
		}
		s.Args = args
		run := query
		if s.Row == nil {
			run = exec
		}
		n, err := run(ctx, q, s)
		if err != nil {
			return err
		}
		if s.Affected != nil {
			*s.Affected = n
		}
	}
	return nil
}

func exec(ctx context.Context, q querier, s driver.Statement) (int64, error) {
	result, err := q.ExecContext(ctx, s.SQL, s.Args...)
	if err != nil || s.Affected == nil {
		return 0, err
	}
	return result.RowsAffected()
}

func query(ctx context.Context, q querier, s driver.Statement) (n int64, err error) {
	rows, err := q.QueryContext(ctx, s.SQL, s.Args...)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	for ; rows.Next(); n++ {
		if err := s.Row(rows); err != nil {
			return n, err
		}
	}
	return n, rows.Err()
}
