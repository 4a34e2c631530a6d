package sqlstore

import (
	"context"
	"database/sql"
	sqldriver "database/sql/driver"
	"sync"
	"time"

	"github.com/onceward/onceward/store/internal/spare"
)

type lane = spare.Lane[*sql.Conn]

// pool is the user's pool. database/sql cannot connect outside it, so its limit is
// raised by one for as long as a spare is held.
type pool struct {
	*sql.DB

	// leastForSpare is the smallest limit that may be raised.
	leastForSpare int
}

// widened holds the pools that have spares. DBs that share a pool share its limit.
var widened = struct {
	sync.Mutex
	pools map[*sql.DB]widening
}{pools: map[*sql.DB]widening{}}

type widening struct {
	size   int // the user's limit
	limit  int // the one that was set in its place
	spares int
}

// stateLocked takes any limit that was not set here for the user's.
func (p pool) stateLocked() (widening, sql.DBStats) {
	w, stats := widened.pools[p.DB], p.Stats()
	if stats.MaxOpenConnections != w.limit {
		w.size = stats.MaxOpenConnections
	}
	return w, stats
}

// size returns the user's limit, or 0 if there is none.
func (p pool) size() int {
	widened.Lock()
	defer widened.Unlock()
	w, _ := p.stateLocked()
	return w.size
}

// widen changes the number of spares, and sets the limit to match. With room, it
// leaves room for a new connection however many are open.
func (p pool) widen(spares int, room bool) {
	widened.Lock()
	defer widened.Unlock()
	w, stats := p.stateLocked()
	w.spares, w.limit = w.spares+spares, 0
	if w.size > 0 {
		if w.limit = w.size + w.spares; room {
			w.limit = max(w.limit, stats.OpenConnections+1)
		}
		p.SetMaxOpenConns(w.limit)
	}
	if widened.pools[p.DB] = w; w.spares == 0 {
		delete(widened.pools, p.DB)
	}
}

func (p pool) Acquire(ctx context.Context) (*sql.Conn, error) { return p.Conn(ctx) }

func (pool) Release(conn *sql.Conn) {
	_ = conn.Close() // fails only if database/sql has discarded it
}

func (p pool) Exhausted() bool {
	widened.Lock()
	defer widened.Unlock()
	w, stats := p.stateLocked()
	return w.size >= p.leastForSpare && stats.InUse >= stats.MaxOpenConnections
}

// Open tries more than once, since another caller can take the room that it makes,
// and that looks the same as a slow connection.
func (p pool) Open(ctx context.Context) (*sql.Conn, error) {
	p.widen(1, false)
	for wait := 250 * time.Millisecond; ; wait *= 4 {
		try, cancel := context.WithTimeout(ctx, wait)
		p.widen(0, true)
		conn, err := p.Conn(try)
		late := try.Err() != nil
		cancel()
		switch {
		case err == nil:
			p.widen(0, false)
			return conn, nil
		case !late || ctx.Err() != nil:
			p.widen(-1, false)
			return nil, err
		}
	}
}

// Close lowers the limit first, so that database/sql closes a connection too many.
func (p pool) Close(conn *sql.Conn) {
	p.widen(-1, false)
	p.Release(conn)
}

func (pool) Prepare(_ context.Context, conn *sql.Conn) bool {
	return conn.Raw(func(raw any) error {
		if v, ok := raw.(sqldriver.Validator); ok && !v.IsValid() {
			return sqldriver.ErrBadConn
		}
		return nil
	}) == nil
}
