package pgxstore

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

func (d client) Begin(ctx context.Context, first []driver.Statement) (driver.Session[pgx.Tx], error) {
	conn, err := d.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	batch := &pgx.Batch{}
	batch.BeginTx(pgx.TxOptions{})
	results := conn.SendBatch(ctx, queue(batch, first))
	if err := results.Close(); err != nil {
		tidy(ctx, conn.Conn())
		conn.Release()
		return nil, err
	}
	return &session{conn: conn, tx: managedTx{results.Tx()}}, nil
}

type session struct {
	conn *pgxpool.Conn
	tx   managedTx
}

func (s *session) Tx() pgx.Tx { return &s.tx }

func (s *session) Commit(ctx context.Context, last []driver.Statement) error {
	defer s.conn.Release()
	err := s.tx.spoilt()
	s.tx.close()
	if err != nil {
		return err
	}
	return commit(ctx, s.conn.Conn(), queue(&pgx.Batch{}, last))
}

func (s *session) Rollback(ctx context.Context) error {
	defer s.conn.Release()
	if err := s.tx.spoilt(); err != nil {
		s.tx.close()
		return err
	}
	return s.tx.Tx.Rollback(ctx)
}

// commit sends batch and COMMIT together.
func commit(ctx context.Context, conn *pgx.Conn, batch *pgx.Batch) error {
	defer tidy(ctx, conn)
	if conn.IsClosed() {
		return pgconn.ErrConnClosed
	}
	reached, aborted := answered(batch), false
	batch.Queue("commit").Exec(func(tag pgconn.CommandTag) error {
		aborted = tag.String() == "ROLLBACK"
		return nil
	})
	err := conn.SendBatch(ctx, batch).Close()
	_, unsent := errors.AsType[pgx.ErrPreprocessingBatch](err)
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	switch {
	case aborted:
		return pgx.ErrTxCommitRollback
	case err == nil, unsent, pgconn.SafeToRetry(err):
		return err
	// The server skips what follows a failed statement. But class 08 can be a
	// pooler's word that the server has gone, with its answers unsent.
	case !*reached && refused && !strings.HasPrefix(refusal.Code, "08"):
		return driver.BeforeCommit{Cause: err}
	}
	return dialect.PostgresCommitError(err)
}

// answered returns a flag that is set once all that is now in batch has succeeded.
func answered(batch *pgx.Batch) *bool {
	done := new(batch.Len() == 0)
	if *done {
		return done
	}
	last := batch.QueuedQueries[batch.Len()-1]
	if last.Fn == nil {
		last.Exec(func(pgconn.CommandTag) error { return nil })
	}
	read := last.Fn
	last.Fn = func(results pgx.BatchResults) error {
		err := read(results)
		*done = err == nil
		return err
	}
	return done
}

// tidy ends any transaction on conn, which would otherwise be closed on its release.
func tidy(ctx context.Context, conn *pgx.Conn) {
	if pg := conn.PgConn(); !pg.IsClosed() && pg.TxStatus() != 'I' {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_, _ = conn.Exec(ctx, "rollback") // on failure it is closed
	}
}

// managedTx is the transaction as a callback sees it. A callback that ended it
// would split its own work from the library's record of that work.
type managedTx struct{ pgx.Tx }

var errManaged = errors.New("pgxstore: Onceward ends this transaction: return from the callback instead")

func (*managedTx) Commit(context.Context) error   { return errManaged }
func (*managedTx) Rollback(context.Context) error { return errManaged }

// spoilt says what a callback has done that keeps t from being used, if anything.
// Outside a transaction the library's statements would commit by themselves.
func (t *managedTx) spoilt() error {
	conn := t.Conn()
	switch {
	case conn == nil, conn.IsClosed():
	case conn.PgConn().IsBusy():
		return driver.ErrTxBusy
	case conn.PgConn().TxStatus() == 'I':
		return driver.ErrTxEnded
	}
	return nil
}

// close keeps a transaction that outlives its callback off a connection that
// has gone back to the pool. pgx does not see the pipelined COMMIT.
func (t *managedTx) close() {
	batch := &pgx.Batch{}
	batch.BeginTx(pgx.TxOptions{})
	t.Tx = pgx.FailedBatchResults(batch, pgx.ErrTxClosed).Tx()
}
