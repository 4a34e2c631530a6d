package testdb

import (
	"context"
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/store"
)

// Tx is a real transaction of any driver. Its SQL may use storage's macros.
type Tx struct {
	// Native is the driver's own transaction: a pgx.Tx or a *sql.Tx.
	Native any

	core *storage.Core
	exec func(context.Context, []driver.Statement) error
}

// Exec runs a statement.
func (tx Tx) Exec(ctx context.Context, sql string, args ...any) error {
	return tx.exec(ctx, []driver.Statement{{SQL: tx.core.Expand(sql), Args: args}})
}

// Raw runs a statement as the user's code would, with none of the library's checks.
func (tx Tx) Raw(ctx context.Context, statement string) (err error) {
	statement = tx.core.Expand(statement)
	switch native := tx.Native.(type) {
	case *sql.Tx:
		_, err = native.ExecContext(ctx, statement)
	case pgx.Tx:
		_, err = native.Exec(ctx, statement)
	}
	return err
}

// Get runs a query and scans its one column into dest, if it has a row.
func (tx Tx) Get(ctx context.Context, dest any, sql string, args ...any) error {
	return tx.exec(ctx, []driver.Statement{driver.SQL(tx.core.Expand(sql), args...).Into(dest)})
}

// OwnTx is a transaction that the test must end.
type OwnTx struct {
	Tx
	ender
}

type ender interface {
	Commit(context.Context) error
	Rollback(context.Context) error
}

type sqlEnder struct{ tx *sql.Tx }

func (e sqlEnder) Commit(context.Context) error   { return e.tx.Commit() }
func (e sqlEnder) Rollback(context.Context) error { return e.tx.Rollback() }

// erase fills in db with a store that passes everything to native's driver.
func erase[N any](t testing.TB, db *DB, native *store.DB[N], begin func(context.Context) (N, ender, error)) {
	t.Helper()
	inner := (*storage.DB[N])(native)
	d := erased[N]{Driver: inner.Driver(), db: db}
	outer, err := storage.New[Tx](d, inner.Core().Config)
	require.NoError(t, err)
	db.Store = (*store.DB[Tx])(outer)
	db.Begin = func(t testing.TB) OwnTx {
		t.Helper()
		tx, end, err := begin(context.Background())
		require.NoError(t, err)
		t.Cleanup(func() { _ = end.Rollback(context.Background()) })
		return OwnTx{d.wrap(tx), end}
	}
}

type erased[N any] struct {
	driver.Driver[N]
	db *DB
}

func (d erased[N]) wrap(tx N) Tx {
	return Tx{Native: tx, core: d.db.Core(), exec: func(ctx context.Context, stmts []driver.Statement) error {
		return d.Driver.Exec(ctx, tx, stmts)
	}}
}

func (d erased[N]) Begin(ctx context.Context, first []driver.Statement) (driver.Session[Tx], error) {
	s, err := d.Driver.Begin(ctx, first)
	if err != nil {
		return nil, err
	}
	return erasedSession[N]{s, d.wrap(s.Tx())}, nil
}

func (erased[N]) Exec(ctx context.Context, tx Tx, stmts []driver.Statement) error {
	return tx.exec(ctx, stmts)
}

type erasedSession[N any] struct {
	driver.Session[N]
	tx Tx
}

func (s erasedSession[N]) Tx() Tx { return s.tx }
