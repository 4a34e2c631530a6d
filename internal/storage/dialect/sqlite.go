package dialect

import (
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/driver"
)

// sqlite has one writer at a time. Its driver takes the write lock as a
// transaction begins, and that stands in for every other lock.
type sqlite struct{}

func (sqlite) Name() string { return "sqlite" }

func (sqlite) spelling() spelling {
	return spelling{now: `CAST(unixepoch('subsec') * 1000000 AS INTEGER)`, micros: `(%s)`, epoch: `0`, placeholder: `?$1`}
}

func (sqlite) CheckSchema(schema string) error {
	return check.Invalid("Schema is %q, but SQLite has no schemas", schema)
}

func (sqlite) ReadOnly(readOnly *bool) driver.Op { return driver.SQL(`SELECT false`).Into(readOnly) }

func (sqlite) Serializable(*bool) driver.Op { return nil }

func (sqlite) UseIndexes() driver.Op { return nil }

func (sqlite) Lock(_, _, _ string) driver.Op { return nil }

// LimitIdle has no server to do it.
func (sqlite) LimitIdle(time.Duration) driver.Op { return nil }

func (sqlite) LimitLockWait(time.Duration) driver.Op { return nil }

func (sqlite) OneWriter() bool { return true }

// SequenceBehind is never so: SQLite numbers a row above all those in its table.
func (sqlite) SequenceBehind(error) bool { return false }
