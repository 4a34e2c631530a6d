// Package storage runs operations on the library's tables, on any driver and dialect.
//
// Each table has one package below this one, which holds all its SQL. Code above
// storage calls that package, or takes an [Op] from it to run in a transaction. It
// never imports driver or dialect, and so can neither write SQL nor tell one
// database from another.
package storage

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/fair"
	"github.com/onceward/onceward/internal/work/probation"
)

// Op is an operation on a table, which may take one round trip, several or none.
// Its results are in place once the call that runs it has returned nil.
type Op = driver.Op

// Exec runs operations in order: in a transaction that is open, or in one of their own.
type Exec func(context.Context, ...Op) error

// Config is a database's dialect and settings.
type Config struct {
	hooks.Hooks
	Dialect dialect.Dialect
	Schema  string
	Limits  onceward.Limits
}

// Core is a database and its settings, apart from its transaction type.
type Core struct {
	Config
	Health *blame.Health
	Turns  probation.Turns

	conn         driver.Conn
	macros       atomic.Pointer[macros]
	serializable atomic.Pointer[bool] // the database's default, once it is known
	wakes        wakes
	jumps        sync.Map // the channels that Advance signals, as keys
	renewers     sync.Map // each *Leases to its batcher
	shares       fair.Gate
	drops        drops
}

// New returns the storage behind a driver.
func New[Tx any](d driver.Driver[Tx], cfg Config) (*DB[Tx], error) {
	if cfg.Schema != "" {
		if err := cfg.Dialect.CheckSchema(cfg.Schema); err != nil {
			return nil, err
		}
	}
	if err := check.Limits(&cfg.Limits); err != nil {
		return nil, err
	}
	c := &Core{Config: cfg, conn: d}
	c.macros.Store(&macros{})
	c.Health = blame.NewHealth(c.probe)
	return &DB[Tx]{core: c, driver: d}, nil
}

// probe asks whether the database is up and takes writes. Query tells c.Health.
func (c *Core) probe(ctx context.Context) {
	var readOnly bool
	if c.Query(ctx, c.Dialect.ReadOnly(&readOnly)) == nil && readOnly {
		c.Health.Failed()
		c.foundReadOnly()
	}
}

// Run commits the operations together, at READ COMMITTED whatever the database's
// default, in one round trip where the driver can. Each sees what was committed
// before it began. All may be sent before any result is read, so no result can
// stop the commit.
func (c *Core) Run(ctx context.Context, ops ...Op) error {
	return c.explain(ctx, c.conn.Run(ctx, c.statements(ops)))
}

// Change is Run for statements that are wanted only if the first changes a row.
// It reports whether that one did.
func (c *Core) Change(ctx context.Context, first driver.Statement, rest ...Op) (bool, error) {
	var n int64
	err := c.Run(ctx, first.Count(&n), driver.Ops(rest))
	return err == nil && n > 0, err
}

// Query runs operations that only read. It never runs at SERIALIZABLE, where a
// read can fail half way through its rows, and can fail the user's writes.
func (c *Core) Query(ctx context.Context, ops ...Op) error {
	serializable, err := c.serializableByDefault(ctx)
	switch {
	case err != nil:
	case !serializable:
		err = c.conn.Query(ctx, c.statements(ops))
	default:
		err = c.conn.Run(ctx, c.statements(ops))
		if lost, ok := errors.AsType[driver.LostCommit](err); ok {
			err = lost.Cause // nothing was written, so nothing is in doubt
		}
	}
	if c.IsConflict(err) {
		c.serializable.Store(nil) // the default may have been changed
	}
	return c.explain(ctx, err)
}

// RunIndexed is Run for operations that must stay on their indexes, in a table
// whose size changes faster than the database's statistics.
func (c *Core) RunIndexed(ctx context.Context, ops ...Op) error {
	return c.Run(ctx, c.Dialect.UseIndexes(), driver.Ops(ops))
}

// QueryIndexed is to Query as RunIndexed is to Run. With no operations it sends nothing.
func (c *Core) QueryIndexed(ctx context.Context, ops ...Op) error {
	if len(ops) == 0 {
		return nil
	}
	return c.Query(ctx, c.Dialect.UseIndexes(), driver.Ops(ops))
}

func (c *Core) serializableByDefault(ctx context.Context) (bool, error) {
	known := c.serializable.Load()
	if known == nil {
		known = new(bool)
		if ask := c.Dialect.Serializable(known); ask != nil {
			if err := c.conn.Query(ctx, c.statements([]Op{ask})); err != nil {
				return false, err
			}
		}
		c.serializable.Store(known)
	}
	return *known, nil
}

// Lock waits for a name within one of the library's tables, and holds it until
// the transaction ends.
func (c *Core) Lock(table, name string) Op { return c.Dialect.Lock(c.Schema, table, name) }
