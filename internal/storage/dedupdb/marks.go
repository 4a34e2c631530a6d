// Package dedupdb owns the tables of consumers' marks and dead letters, and says
// what any store of them does.
package dedupdb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/hooks"
	"github.com/onceward/onceward/internal/work/probation"
)

// State is how far a group has got with a message. The values are stored.
type State string

// The states of a mark.
const (
	Running   State = "running"   // an owner holds a lease
	Retrying  State = "retrying"  // it has been tried, and may be tried again once due
	Done      State = "done"      // it took effect
	Parked    State = "parked"    // it waits for an operator, and its message is kept
	Discarded State = "discarded" // an operator gave it up
)

// Final reports whether a delivery of the message has nothing left to do.
func (s State) Final() bool { return s == Done || s == Parked || s == Discarded }

// Mark names a message for a group. Its strings fit text columns.
type Mark struct {
	ID, Group, Topic, CorrelationID string

	// Retention is how long the mark outlives the last work on it.
	Retention time.Duration

	// Owner identifies one try.
	Owner string
}

// Claim is the answer to a request to run a message.
type Claim struct {
	Won bool
	// Spent is the number of attempts before this one, if it was won.
	Spent int
	// Suspect says that an earlier lease ran out, and no try has failed since.
	Suspect bool

	// State and Wait say why it was not won, and for how long that holds.
	State State
	Wait  time.Duration
}

// Settlement is the end of a try.
type Settlement struct {
	State    State // Done, Retrying or Parked
	Attempts int
	Delay    time.Duration    // until a retry is due
	Error    string           // empty keeps the last
	Message  onceward.Message // kept if it is parked
}

// Replay is a stored message that is to be run: a dead letter that an operator has
// released, or one whose sender has gone.
type Replay struct {
	Message onceward.Message
	Wait    time.Duration // until it is due
}

// Backend keeps marks and dead letters. Its own clock judges every lease and
// due time. Claim, Renew and Settle may be repeated with no further effect.
type Backend interface {
	// Claim leases the message to m's owner, if it is new or due.
	Claim(ctx context.Context, m Mark, ttl time.Duration) (Claim, error)

	// Renew extends the lease to ttl, and reports false if its owner has lost it.
	Renew(ctx context.Context, m Mark, ttl time.Duration) (bool, error)

	// Settle ends the lease, and reports false if its owner has lost it.
	Settle(ctx context.Context, m Mark, s Settlement) (bool, error)

	// Keep stores a message as a replay that is due after delay, unless it is
	// stored already or its mark is final.
	Keep(ctx context.Context, m Mark, message onceward.Message, delay time.Duration) error

	// List returns a page of a group's dead letters, or with no group of all.
	List(ctx context.Context, group string, page onceward.Page) ([]onceward.DeadLetter, string, error)

	// Get, Replay and Discard return onceward.ErrNotFound unless id is parked.
	Get(ctx context.Context, group, id string) (onceward.DeadLetter, error)
	Replay(ctx context.Context, group, id string) error
	Discard(ctx context.Context, group, id string) error

	// NextReplay returns the group's replay that is due first, or nil. It takes
	// no lock: the mark keeps two processes from both applying it.
	NextReplay(ctx context.Context, group string) (*Replay, error)

	// Replayed follows each try of a replay. It drops the letter if its mark is
	// done, and puts it off by delay unless it has been parked again.
	Replayed(ctx context.Context, group, id string, delay time.Duration) error

	// Maintain calls work, and does the store's upkeep until that returns. work
	// looks for replays when wake is signalled, and at least once in poll.
	Maintain(ctx context.Context, work func(wake <-chan struct{}, poll time.Duration)) error

	// Court tries the group's messages that may have killed their process.
	Court(group string) probation.Court
}

// PageBytes ends a page of dead letters early, to bound its memory.
const PageBytes = 32 << 20

// Store is a backend and its settings. dedup.LeaseStore is defined as this
// type, which shows users neither its fields nor its methods.
type Store struct {
	backend Backend
	hooks   hooks.Hooks
	limits  onceward.Limits
}

// NewStore returns a store. limits has its defaults filled in.
func NewStore(backend Backend, h hooks.Hooks, limits onceward.Limits) *Store {
	return &Store{backend, h, limits}
}

// Parts returns what NewStore was given.
func (s *Store) Parts() (Backend, hooks.Hooks, onceward.Limits) { return s.backend, s.hooks, s.limits }
