package idempotencydb

import (
	"context"
	"sync"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// sqlite leaves a key to the write lock, which every transaction has.
type sqlite struct {
	// inFlight holds the ids being worked on, since a duplicate would otherwise
	// queue for that lock.
	inFlight sync.Map
}

func (d *sqlite) admit(ctx context.Context, core *storage.Core, id ID) (*Record, func(), error) {
	var found lookup
	if err := core.Query(ctx, found.read(id)); err != nil {
		return nil, nil, err
	}
	if found.live {
		return &found.Record, nil, nil
	}
	if _, taken := d.inFlight.LoadOrStore(id, nil); taken {
		return nil, nil, ErrHeld
	}
	return nil, func() { d.inFlight.Delete(id) }, nil
}

// announce has the write lock, so any other entry is queued behind it.
func (d *sqlite) announce(id ID) func() {
	if _, taken := d.inFlight.LoadOrStore(id, nil); taken {
		return func() {}
	}
	return func() { d.inFlight.Delete(id) }
}

func (*sqlite) lock(c *TxClaim) driver.Op {
	c.locked = true
	return nil
}

func (*sqlite) confirm(context.Context, storage.Exec, *TxClaim) error { return nil }

func (*sqlite) impatiently(op driver.Op) driver.Op { return op }

func (*sqlite) limitsLocks() bool { return false }

func (*sqlite) pruneSQL() string {
	return `DELETE FROM {idempotency} WHERE rowid IN (
		SELECT rowid FROM {idempotency} WHERE expires_at <= {now} ORDER BY expires_at LIMIT $1)`
}
