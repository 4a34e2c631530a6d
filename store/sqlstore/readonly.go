package sqlstore

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"time"

	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// DropReadOnly has to ask each connection, since database/sql can neither reset a
// pool nor say which connection a transaction has.
func (d client) DropReadOnly() {
	d.own.Retire()
	d.renewals.Retire()
	s := &sweep{client: d, left: d.pool.Stats().OpenConnections + 1}
	go s.run(10 * time.Millisecond)
}

// sweep drops read-only connections. It makes several rounds within a second,
// because the one that failed is still in use when it starts.
type sweep struct {
	client
	left int // how many more it may drop: new ones may be read-only too
}

func (s *sweep) run(pause time.Duration) {
	s.round()
	if pause < time.Second && s.left > 0 {
		time.AfterFunc(pause, func() { s.run(4 * pause) })
	}
}

func (s *sweep) round() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for range s.pool.Stats().OpenConnections {
		idle := s.pool.Stats().Idle > 0
		if s.left == 0 || !idle && !s.pool.Exhausted() {
			return
		}
		conn, err := s.pool.Conn(ctx)
		if err != nil {
			return
		}
		var readOnly bool
		err = s.send(ctx, conn, driver.Ops{dialect.Postgres.ReadOnly(&readOnly)}.Statements())
		switch {
		case err == nil && readOnly:
			s.left--
			discard(conn)
		case s.pool.Stats().Idle > 0:
			defer s.pool.Release(conn) // or the pool would hand out the same one again
		default:
			if s.pool.Release(conn); idle {
				return
			}
		}
	}
}

func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return sqldriver.ErrBadConn }) // it returns that error
}
