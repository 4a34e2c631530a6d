package storage

import (
	"sync"
	"time"

	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// macros caches expanded SQL for one setting of the clock.
type macros struct {
	ahead    time.Duration
	expanded sync.Map // string to string
}

// Expand returns sql as the database takes it. dialect.Expand lists the macros.
func (c *Core) Expand(sql string) string {
	m := c.macros.Load()
	if done, ok := m.expanded.Load(sql); ok {
		return done.(string)
	}
	out := dialect.Expand(c.Dialect, c.Schema, m.ahead, sql)
	m.expanded.Store(sql, out)
	return out
}

// statements returns what a driver is to send for ops.
func (c *Core) statements(ops driver.Ops) []driver.Statement {
	stmts := ops.Statements()
	for i := range stmts {
		stmts[i].SQL = c.Expand(stmts[i].SQL)
	}
	return stmts
}
