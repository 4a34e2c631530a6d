package storage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/blame"
)

// These are exported, with their documentation, by package store.
var (
	ErrCommitUnknown = driver.ErrCommitUnknown
	ErrNotMigrated   = errors.New("the database lacks Onceward's current tables: call DB.Migrate first")
	ErrNewerSchema   = errors.New("the database was migrated by a newer release of Onceward, and this one cannot use it: upgrade this program")
)

// lostRace is a duplicate in one of the library's tables, which a transaction
// sees if it is run again.
type lostRace struct{ error }

func (e lostRace) Unwrap() error { return e.error }

// Classify returns what err means.
func (c *Core) Classify(err error) driver.Fault {
	if err == nil {
		return driver.NoFault
	}
	if errors.Is(err, driver.ErrTxEnded) || errors.Is(err, driver.ErrTxBusy) {
		return driver.BrokenTx
	}
	if _, ok := errors.AsType[lostRace](err); ok {
		return driver.Conflict
	}
	switch fault := c.conn.Classify(err); {
	case fault != driver.NoFault && fault != driver.Disconnected:
		return fault
	// A driver cuts its own connection to stop a statement.
	case errors.Is(err, context.Canceled):
		return driver.Cancelled
	case blame.IsTimeout(err):
		return driver.TimedOut
	default:
		return fault
	}
}

// IsConflict reports whether a transaction lost a race, and may succeed if it is run again.
func (c *Core) IsConflict(err error) bool { return c.Classify(err) == driver.Conflict }

// IsDisruption reports whether err is the database's, and about anything but what its
// statement said: a conflict, a time-out, an outage or a broken transaction.
func (c *Core) IsDisruption(err error) bool {
	return !slices.Contains([]driver.Fault{driver.NoFault, driver.Rejected, driver.Duplicate, driver.MissingTable}, c.Classify(err))
}

// explain adds to the outcome of the library's own statements, in no
// transaction of the user's, what the caller should make of it.
func (c *Core) explain(ctx context.Context, err error) error {
	if err == nil {
		c.Health.Answered()
		return nil
	}
	fault, err := c.classifyIn(ctx, err)
	if fault == driver.Disconnected || fault == driver.Shortage || fault == driver.ReadOnly {
		c.Health.Failed()
	}
	switch {
	case fault == driver.MissingTable:
		return fmt.Errorf("%w: %w", ErrNotMigrated, err)
	case slices.Contains([]driver.Fault{driver.Disconnected, driver.Shortage, driver.ReadOnly, driver.Exhausted, driver.Expired, driver.TimedOut}, fault), errors.Is(err, ErrCommitUnknown):
		return onceward.Unavailable(err)
	}
	return err
}

// explainInTx is explain for a transaction that the user's code has had. That
// code may be why they failed, so they are no evidence of an outage.
func (c *Core) explainInTx(ctx context.Context, err error, atCommit bool) error {
	if err == nil {
		return nil
	}
	fault, err := c.classifyIn(ctx, err)
	_, early := errors.AsType[driver.BeforeCommit](err)
	own := early || !atCommit // COMMIT itself runs the user's deferred triggers
	switch unknown := errors.Is(err, ErrCommitUnknown); {
	case own && !unknown && (fault == driver.Shortage || fault == driver.Locked):
		return onceward.Unavailable(err) // whoever writes to that table meets the same
	case unknown, slices.Contains([]driver.Fault{driver.Disconnected, driver.ReadOnly, driver.Stopped, driver.Exhausted, driver.Locked, driver.TimedOut}, fault):
		return c.symptom(err, fault)
	case fault == driver.MissingTable:
		return fmt.Errorf("%w: %w", ErrNotMigrated, err)
	case fault == driver.Duplicate && own && c.Dialect.SequenceBehind(err):
		return onceward.Unavailable(lostRace{fmt.Errorf("the sequence onceward_outbox_seq is behind its table: set it past the highest seq: %w", err)})
	case fault == driver.Duplicate && early:
		return lostRace{err}
	}
	return err
}

func (c *Core) symptom(err error, fault driver.Fault) error {
	return &blame.Symptom{
		Err: err, Store: c.Health,
		MayHaveCommitted: errors.Is(err, ErrCommitUnknown), Shortage: fault == driver.Shortage || fault == driver.Exhausted,
	}
}

// classifyIn adds ctx's error to that of a statement which ctx stopped. lib/pq
// reports only the server's side of that. It also acts on a read-only connection.
func (c *Core) classifyIn(ctx context.Context, err error) (driver.Fault, error) {
	fault := c.Classify(err)
	if fault == driver.ReadOnly {
		c.foundReadOnly()
	}
	if fault == driver.Stopped && ctx.Err() != nil {
		return c.Classify(ctx.Err()), fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return fault, err
}

// explainRollback adds to a callback's error what its rollback showed.
func (c *Core) explainRollback(err, rollback error) error {
	if _, explained := errors.AsType[*blame.Symptom](err); explained {
		return err
	}
	switch fault, found := c.Classify(err), c.Classify(rollback); {
	case fault == driver.ReadOnly:
		c.foundReadOnly()
		return c.symptom(err, fault)
	case fault == driver.Shortage, fault == driver.Exhausted:
		return c.symptom(err, fault)
	case rollback == nil, errors.Is(err, rollback) && found == driver.BrokenTx:
		return err
	case found == driver.BrokenTx, found == driver.Expired:
		return fmt.Errorf("%w (%w)", err, rollback)
	case fault == driver.NoFault, fault == driver.Disconnected:
		return c.symptom(fmt.Errorf("%w (the database connection was lost)", err), driver.Disconnected)
	}
	// The code's own statement explains the loss: it timed out, or came too late.
	return err
}

// IsAnyConflict is Core.IsConflict for an error that may come from any database,
// as that of work with no transaction of the library's does.
func IsAnyConflict(err error) bool { return dialect.PostgresFault(err) == driver.Conflict }
