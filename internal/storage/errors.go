package storage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/work/blame"
)

// These are exported, with their documentation, by package store.
var (
	ErrCommitUnknown = errors.New("the reply to COMMIT was lost, so the transaction may have committed")
	ErrNotMigrated   = errors.New("the database lacks Onceward's current tables: call DB.Migrate first")
	ErrNewerSchema   = errors.New("the database was migrated by a newer release of Onceward, and this one cannot use it: upgrade this program")
)

// What a driver finds that the user's code has done to its transaction.
var (
	ErrTxEnded error = spoilt("the transaction had already ended, by a statement that failed or by a commit or a rollback inside it")
	ErrTxBusy  error = spoilt("the transaction has rows that were not closed")
)

type spoilt string

func (e spoilt) Error() string { return string(e) }

type lostCommit struct{ cause error }

func (e lostCommit) Error() string   { return ErrCommitUnknown.Error() + ": " + e.cause.Error() }
func (e lostCommit) Unwrap() []error { return []error{ErrCommitUnknown, e.cause} }

// BeforeCommit marks the failure of a statement that was to go with COMMIT.
func BeforeCommit(err error) error { return beforeCommit{err} }

type beforeCommit struct{ error }

func (e beforeCommit) Unwrap() error { return e.error }

// lostRace is a duplicate in one of the library's tables, which a transaction
// sees if it is run again.
type lostRace struct{ error }

func (e lostRace) Unwrap() error { return e.error }

// explain adds to the outcome of the library's own statements, in no
// transaction of the user's, what the caller should make of it.
func (c *Core) explain(ctx context.Context, err error) error {
	if err == nil {
		c.Witness.Answered()
		return nil
	}
	fault, err := c.classifyIn(ctx, err)
	if fault == Disconnected || fault == Shortage || fault == ReadOnly {
		c.Witness.Failed()
	}
	switch {
	case fault == MissingTable:
		return fmt.Errorf("%w: %w", ErrNotMigrated, err)
	case slices.Contains([]Fault{Disconnected, Shortage, ReadOnly, Exhausted, Expired, TimedOut}, fault), errors.Is(err, ErrCommitUnknown):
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
	_, early := errors.AsType[beforeCommit](err)
	own := early || !atCommit // COMMIT itself runs the user's deferred triggers
	switch unknown := errors.Is(err, ErrCommitUnknown); {
	case own && !unknown && (fault == Shortage || fault == Locked):
		return onceward.Unavailable(err) // whoever writes to that table meets the same
	case unknown, slices.Contains([]Fault{Disconnected, ReadOnly, Stopped, Exhausted, Locked, TimedOut}, fault):
		return c.symptom(err, fault)
	case fault == MissingTable:
		return fmt.Errorf("%w: %w", ErrNotMigrated, err)
	case fault == Duplicate && own && strings.Contains(err.Error(), "onceward_outbox_pkey"):
		return onceward.Unavailable(lostRace{fmt.Errorf("the sequence onceward_outbox_seq is behind its table: set it past the highest seq: %w", err)})
	case fault == Duplicate && early:
		return lostRace{err}
	}
	return err
}

func (c *Core) symptom(err error, fault Fault) error {
	return &blame.Symptom{
		Err: err, Store: c.Witness,
		MayHaveCommitted: errors.Is(err, ErrCommitUnknown), Shortage: fault == Shortage || fault == Exhausted,
	}
}

// classifyIn adds ctx's error to that of a statement which ctx stopped. lib/pq
// reports only the server's side of that.
func (c *Core) classifyIn(ctx context.Context, err error) (Fault, error) {
	fault := c.Classify(err)
	if fault == Stopped && ctx.Err() != nil {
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
	case fault == Shortage, fault == Exhausted, fault == ReadOnly:
		return c.symptom(err, fault)
	case rollback == nil, errors.Is(err, rollback) && found == Spoilt:
		return err
	case found == Spoilt, found == Expired:
		return fmt.Errorf("%w (%w)", err, rollback)
	case fault == NoFault, fault == Disconnected:
		return c.symptom(fmt.Errorf("%w (the database connection was lost)", err), Disconnected)
	}
	// The code's own statement explains the loss: it timed out, or came too late.
	return err
}
