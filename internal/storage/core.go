package storage

import (
	"context"
	"errors"
	"regexp"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/work/blame"
)

// Core is a database and its settings, apart from its transaction type.
type Core struct {
	hooks.Hooks
	Dialect Dialect
	Schema  string
	Limits  onceward.Limits
	Witness *blame.Witness

	conn      Conn
	macros    atomic.Pointer[macros]
	isolation atomic.Pointer[string] // the database's default, once it is known
	wakes     wakes
	jumps     sync.Map // the channels that Advance signals, as keys
}

// Config is what New needs besides a driver.
type Config struct {
	Schema string
	Limits onceward.Limits
	Hooks  hooks.Hooks
}

var schemaName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_-]{0,62}$`)

// New returns the engine for a driver.
func New[Tx any](driver Driver[Tx], cfg Config) (*DB[Tx], error) {
	switch {
	case cfg.Schema == "":
	case driver.Dialect() == SQLite:
		return nil, check.Invalid("Schema is %q, but SQLite has no schemas", cfg.Schema)
	case !schemaName.MatchString(cfg.Schema):
		return nil, check.Invalid("Schema is %q, and must be 1 to 63 ASCII letters, digits, _ or -, starting with a letter or _", cfg.Schema)
	}
	if err := check.Limits(&cfg.Limits); err != nil {
		return nil, err
	}
	c := &Core{Hooks: cfg.Hooks, Dialect: driver.Dialect(), Schema: cfg.Schema, Limits: cfg.Limits, conn: driver}
	c.macros.Store(&macros{})
	c.Witness = blame.NewWitness(c.probe)
	return &DB[Tx]{core: c, driver: driver}, nil
}

// probe asks whether the database is up and takes writes. Query tells the witness.
func (c *Core) probe(ctx context.Context) {
	readOnly, sql := false, `SELECT false`
	if c.Dialect == Postgres {
		sql = `SELECT current_setting('transaction_read_only')::boolean`
	}
	if c.Query(ctx, Statement{SQL: sql, Row: Into(&readOnly)}) == nil && readOnly {
		c.Witness.Failed()
	}
}

// Run commits the statements together, at READ COMMITTED whatever the
// database's default, in one round trip where the driver can. Each statement
// sees what was committed before it began. All of them are sent before any
// result is read, so an error from a Row function does not stop the commit.
func (c *Core) Run(ctx context.Context, stmts ...Statement) error {
	return c.explain(ctx, c.conn.Run(ctx, c.expandAll(stmts)))
}

// Query runs statements that only read. It never runs at SERIALIZABLE, where a
// read can fail half way through its rows, and can fail the user's writes.
func (c *Core) Query(ctx context.Context, stmts ...Statement) error {
	serializable, err := c.serializableByDefault(ctx)
	switch {
	case err != nil:
	case !serializable:
		err = c.conn.Query(ctx, c.expandAll(stmts))
	default:
		err = c.conn.Run(ctx, c.expandAll(stmts))
		if lost, ok := errors.AsType[lostCommit](err); ok {
			err = lost.cause // nothing was written, so nothing is in doubt
		}
	}
	if c.Classify(err) == Conflict {
		c.isolation.Store(nil) // the default may have been changed
	}
	return c.explain(ctx, err)
}

func (c *Core) serializableByDefault(ctx context.Context) (bool, error) {
	if c.Dialect != Postgres {
		return false, nil
	}
	level := c.isolation.Load()
	if level == nil {
		level = new(string)
		ask := Statement{SQL: `SELECT current_setting('default_transaction_isolation')`, Row: Into(level)}
		if err := c.conn.Query(ctx, []Statement{ask}); err != nil {
			return false, err
		}
		c.isolation.Store(level)
	}
	return *level == "serializable", nil
}

// UseIndexes keeps the statements after it, in one transaction of the
// library's own, on plain index scans. A queue table swings between empty and
// huge faster than its statistics follow, and a plan cached while it was empty
// would read all of it for every batch. With the choice made for it, the planner
// need not run again for each batch. This also ends the transaction if the
// process stalls inside it, so that its row locks hold nobody up.
func (c *Core) UseIndexes() Statement {
	if c.Dialect != Postgres {
		return Statement{}
	}
	return Statement{SQL: `SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
		set_config('enable_hashjoin', 'off', true), set_config('enable_mergejoin', 'off', true), set_config('enable_sort', 'off', true),
		set_config('plan_cache_mode', 'force_generic_plan', true), set_config('jit', 'off', true),
		set_config('idle_in_transaction_session_timeout', '5s', true)`}
}
