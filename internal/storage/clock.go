package storage

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
)

// Clock is a reading of the database's clock.
type Clock struct {
	Now   time.Time
	local time.Time // when it arrived
}

// ReadClock returns the database's time.
func (c *Core) ReadClock(ctx context.Context) (clock Clock, err error) {
	err = c.Query(ctx, driver.SQL(`SELECT {now}`).Each(func(row driver.Row) error {
		clock.local = time.Now()
		return row.Scan(driver.Time(&clock.Now))
	}))
	return clock, err
}

// At tells a moment of this process in the database's time, however far off the
// process's own clock is.
func (c Clock) At(moment time.Time) time.Time { return c.Now.Add(moment.Sub(c.local)) }

// LongestSince returns the time since the earliest of those that are set and past.
func LongestSince(now time.Time, times ...time.Time) (longest time.Duration) {
	for _, t := range times {
		if !t.IsZero() {
			longest = max(longest, now.Sub(t))
		}
	}
	return longest
}

// Advance moves the database's time forward as this Core sees it, and wakes
// everything that waits on it. It is for tests.
func (c *Core) Advance(d time.Duration) {
	for {
		old := c.macros.Load()
		if c.macros.CompareAndSwap(old, &macros{ahead: old.ahead + d}) {
			c.wakes.signalAll()
			for jumped := range c.jumps.Range {
				loop.Signal(jumped.(chan struct{}))
			}
			return
		}
	}
}

// ExtendLeases adds d to the column end in the rows of a table that are held and
// have not expired, so that their leases outlast an Advance.
func ExtendLeases(table, end, held string, d time.Duration) Op {
	return driver.SQL(fmt.Sprintf(`UPDATE %[1]s SET %[2]s = %[2]s + {micros $1} WHERE %[3]s AND %[2]s > {now}`, table, end, held), d.Microseconds())
}
