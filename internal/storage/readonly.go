package storage

import (
	"sync"
	"time"
)

// The time between two drops of read-only connections doubles while they go on, since
// new connections are no better if the whole database is read-only.
const (
	leastDropGap = time.Second
	mostDropGap  = 16 * time.Second
)

type drops struct {
	mu   sync.Mutex
	last time.Time
	gap  time.Duration
}

// foundReadOnly is called when a connection refuses writes. After a failover it may
// lead to the old primary, while a new one would reach the new.
func (c *Core) foundReadOnly() {
	if c.drops.due() {
		c.conn.DropReadOnly()
	}
}

func (d *drops) due() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch since := time.Since(d.last); {
	case since < d.gap:
		return false
	case since > 2*mostDropGap:
		d.gap = leastDropGap
	default:
		d.gap = min(2*d.gap, mostDropGap)
	}
	d.last = time.Now()
	return true
}
