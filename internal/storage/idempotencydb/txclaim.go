package idempotencydb

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/outboxdb"
)

// keyLocks is how a dialect lets one transaction at a time have a key, without
// making the others wait.
type keyLocks interface {
	// admit is Table.Admit, and announce is Table.Announce.
	admit(ctx context.Context, core *storage.Core, id ID) (found *Record, leave func(), err error)
	announce(id ID) (leave func())

	// lock tries to take c's key until the transaction ends, and sets c.locked.
	lock(c *TxClaim) driver.Op

	// confirm follows lock and the read of a key with no live record. It makes sure
	// that no other transaction has the key or has recorded it, or returns ErrHeld.
	confirm(ctx context.Context, exec storage.Exec, c *TxClaim) error

	// impatiently keeps writes of a key's row from waiting long on another transaction.
	impatiently(op driver.Op) driver.Op

	// limitsLocks reports whether lock has the server end a transaction that is
	// silent for its lock time.
	limitsLocks() bool

	// pruneSQL is for storage.Core.Prune.
	pruneSQL() string
}

// ErrHeld says that another transaction has the key.
var ErrHeld = errors.New("another transaction has the key")

// Admit comes before a transaction of the library's own that is to claim a key.
// Where beginning one could mean waiting for the key's holder, it returns the live
// record or ErrHeld instead. If it returns neither, call leave once that
// transaction has ended.
func (t *Table) Admit(ctx context.Context, id ID) (found *Record, leave func(), err error) {
	return t.dialect.admit(ctx, t.core, id)
}

// Announce tells Admit of a claim in a transaction of the user's, until leave is called.
func (t *Table) Announce(id ID) (leave func()) { return t.dialect.announce(id) }

// LockExpired reports whether err is the server ending a claim for its silence.
func (t *Table) LockExpired(err error) bool { return t.core.Classify(err) == driver.Expired }

// TxClaim is one transaction's claim on a key, in the one-commit form.
//
// In a transaction of the library's own the order is Watch, Lock, Resolve, the
// work and Record. In one of the user's it is Enter, Watch, Resolve, the work, and
// then Keep or Abandon.
type TxClaim struct {
	table    *Table
	claim    Record
	lockTime time.Duration
	shared   bool // the transaction is the user's, and may hold other keys

	found     lookup
	locked    bool
	overflow  bool // the transaction may keep no more locks
	isolation string
}

// NewTxClaim returns a claim on r's key, whose holder may be silent for lockTime.
func (t *Table) NewTxClaim(r Record, lockTime time.Duration) *TxClaim {
	return &TxClaim{table: t, claim: r, lockTime: lockTime}
}

// Watch returns the context to hold the key in. If the database cannot enforce the
// lock time, the context ends with cause that long after the watchdog is started.
func (c *TxClaim) Watch(ctx context.Context, cause error) (context.Context, Watchdog) {
	if c.table.dialect.limitsLocks() {
		return ctx, Watchdog{}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	return ctx, Watchdog{cancel, c.lockTime, cause}
}

// Watchdog ends a context. The zero Watchdog does nothing.
type Watchdog struct {
	cancel context.CancelCauseFunc
	after  time.Duration
	cause  error
}

// Start begins the countdown.
func (w Watchdog) Start() (stop func()) {
	if w.cancel == nil {
		return func() {}
	}
	timer := time.AfterFunc(w.after, func() { w.cancel(w.cause) })
	return func() { timer.Stop() }
}

// Close releases the context.
func (w Watchdog) Close() {
	if w.cancel != nil {
		w.cancel(nil)
	}
}

// Lock tries to take the key, and reads its record.
func (c *TxClaim) Lock() storage.Op {
	// The read is a statement of its own: one that shared the lock's snapshot
	// could miss a result committed just before the lock was won.
	return driver.Ops{c.table.dialect.lock(c), c.found.read(c.claim.ID), beforeWork.set()}
}

// Resolve returns the key's live record, whoever has the lock, which may be another
// replay. Otherwise it returns ErrHeld, or nothing if the work may run.
func (c *TxClaim) Resolve(ctx context.Context, exec storage.Exec) (*Record, error) {
	if c.shared {
		if err := exec(ctx, c.Lock()); err != nil {
			return nil, err
		}
	}
	if c.found.live {
		return &c.found.Record, nil
	}
	return nil, c.unlessHeld(c.table.dialect.confirm(ctx, exec, c))
}

// UndoWork rolls back all that followed Resolve, and keeps the key. It must run alone.
func (*TxClaim) UndoWork() storage.Op { return beforeWork.rollback() }

// Record writes r, to be kept for ttl, and then its messages. If another transaction
// has recorded the key all the same, it fails.
func (c *TxClaim) Record(r Record, ttl time.Duration, messages outboxdb.Batch) storage.Op {
	record := messages.InsertAfter(write(insertSQL, r, ttl))
	if c.found.exists {
		return driver.Ops{driver.SQL(deleteExpiredSQL, r.Key, r.Scope, r.Operation), record}
	}
	return record
}

// Enter marks the place in the user's transaction that Abandon returns to.
func (c *TxClaim) Enter(ctx context.Context, exec storage.Exec) error {
	c.shared = true
	// Alone, so that it is known to exist whatever fails next.
	return exec(ctx, beforeClaim.set())
}

// Keep runs record, and leaves the claim and the work in the user's transaction. It
// can return ErrHeld. raced says that it failed because another transaction has
// recorded the key, which a new claim will find.
func (c *TxClaim) Keep(ctx context.Context, exec storage.Exec, record storage.Op) (raced bool, err error) {
	// The savepoint is gone if the work ended the transaction, and then nothing may be written.
	err = exec(ctx, beforeWork.release(), c.table.dialect.impatiently(record), beforeClaim.release())
	return c.table.core.Classify(err) == driver.Duplicate, c.unlessHeld(err)
}

// Abandon takes the claim and the work out of the user's transaction, and frees the key.
func (*TxClaim) Abandon(ctx context.Context, exec storage.Exec) error {
	return beforeClaim.undo(ctx, exec)
}

// unlessHeld returns the error of impatient writes.
func (c *TxClaim) unlessHeld(err error) error {
	if c.table.core.Classify(err) == driver.Locked {
		return ErrHeld
	}
	return err
}
