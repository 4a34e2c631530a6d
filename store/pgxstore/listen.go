package pgxstore

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// A connection can die without a sign, so a quiet one is asked for an answer.
const (
	listenQuiet   = 3 * time.Second
	listenTimeout = 3 * time.Second
)

func (d client) Listen(ctx context.Context, channel string, ready func(), notify func(string)) error {
	setup, cancel := context.WithTimeout(ctx, listenTimeout)
	defer cancel()
	pooled, err := d.pool.Acquire(setup)
	if err != nil {
		return err
	}
	// A pooler hands out a process id of its own. Behind one, LISTEN would
	// stick to a server connection that other clients go on to use.
	var pid uint32
	err = pooled.QueryRow(setup, "SELECT pg_backend_pid()", pgx.QueryExecModeExec).Scan(&pid)
	if err == nil && pid != pooled.Conn().PgConn().PID() {
		err = errors.ErrUnsupported
	}
	if err != nil {
		pooled.Release()
		return err
	}

	conn := pooled.Hijack()
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = conn.Close(ctx) // the socket is closed either way
	}()
	if _, err := conn.Exec(setup, "LISTEN "+pgx.Identifier{channel}.Sanitize()); err != nil {
		return err
	}
	ready()
	for {
		if err := awaitNotification(ctx, conn, notify); err != nil {
			return err
		}
	}
}

func awaitNotification(ctx context.Context, conn *pgx.Conn, notify func(string)) error {
	quiet, cancel := context.WithTimeout(ctx, listenQuiet)
	defer cancel()
	n, err := conn.WaitForNotification(quiet)
	if n != nil {
		notify(n.Payload)
	}
	if ctx.Err() != nil || !pgconn.Timeout(err) {
		return err
	}
	ping, cancel := context.WithTimeout(ctx, listenTimeout)
	defer cancel()
	return conn.Ping(ping)
}
