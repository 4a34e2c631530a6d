// Package nodelease makes Snowflakes under a node id leased from the database,
// for replicas that have no stable number of their own.
//
// No id repeats, whatever the clocks do and however long a process is paused.
// The holder of a node id reserves time in the database before it uses it, and
// the next holder starts after all that was reserved.
package nodelease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/ids/internal/flake"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// ErrNoLease reports that a generator holds no lease that it can trust. It also
// matches [onceward.ErrUnavailable], so a handler that returns it spends no attempt.
var ErrNoLease = onceward.Unavailable(errors.New("nodelease: no node id is leased"))

// Why a generator has no lease.
var (
	errNotStarted = errors.New("Generator.Run has not started")
	errClaiming   = errors.New("the first request for one has had no answer")
	errInDoubt    = errors.New("the lease could not be renewed")
	errStopped    = errors.New("Generator.Run has ended")
)

// Config holds the settings of a [Generator].
type Config struct {
	_ compat.Settings

	// LeaseTime is how long a lease lasts unless renewed: about the longest
	// database outage that goes unnoticed, and how long a dead process keeps its
	// node id. It is from one second to one hour. The default is 30 seconds.
	LeaseTime time.Duration

	// FirstNode and Nodes limit leases to that many node ids from FirstNode
	// on, leaving the others to generators with a fixed one. The default is
	// every id from FirstNode to [ids.MaxNode].
	FirstNode, Nodes int
}

func (c *Config) validate() error {
	const all = ids.MaxNode + 1
	c.LeaseTime = cmp.Or(c.LeaseTime, 30*time.Second)
	c.Nodes = cmp.Or(c.Nodes, all-c.FirstNode)
	switch {
	case c.LeaseTime < time.Second || c.LeaseTime > time.Hour:
		return check.Invalid("LeaseTime is %v, and must be from 1s to 1h", c.LeaseTime)
	case c.FirstNode < 0 || c.FirstNode > ids.MaxNode:
		return check.Invalid("FirstNode is %d, and must be from 0 to %d", c.FirstNode, ids.MaxNode)
	case c.Nodes < 0 || c.Nodes > all-c.FirstNode:
		return check.Invalid("Nodes is %d, and must be from 1 to %d when FirstNode is %d", c.Nodes, all-c.FirstNode, c.FirstNode)
	}
	return nil
}

// Generator is an [ids.SnowflakeSource] whose node id is leased. Start
// [Generator.Run], then wait for [Generator.Ready] before taking requests. It is
// safe for concurrent use.
type Generator struct {
	core *storage.Core
	cfg  Config

	mu       sync.Mutex
	sequence *flake.Sequence
	latest   int64         // the Unix millisecond of the latest id
	held     *holding      // nil between leases
	cause    error         // why held is nil
	started  bool          // Run was called
	ended    bool          // Run has returned
	changed  chan struct{} // closed and replaced when Ready should look again
}

var _ ids.SnowflakeSource = (*Generator)(nil)

// New returns a generator that leases from db once [Generator.Run] is called.
func New[Tx any](db *store.DB[Tx], cfg Config) (*Generator, error) {
	if db == nil {
		return nil, check.Invalid("nodelease: the database is required")
	}
	if err := cfg.validate(); err != nil {
		return nil, fmt.Errorf("nodelease: %w", err)
	}
	sequence, err := flake.NewSequence()
	if err != nil {
		return nil, fmt.Errorf("nodelease: %w", err)
	}
	return &Generator{
		core: (*storage.DB[Tx])(db).Core(), cfg: cfg,
		sequence: sequence, cause: errNotStarted, changed: make(chan struct{}),
	}, nil
}

// Next returns an id greater than any that g has returned, or [ErrNoLease]. It
// never waits for the database, so it can be called inside a transaction.
func (g *Generator) Next() (ids.Snowflake, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	millis, step, err := g.drawLocked()
	if err != nil {
		return 0, err
	}
	id, err := flake.Pack(millis, g.held.node, step)
	if err != nil {
		return 0, fmt.Errorf("nodelease: %w", err)
	}
	g.latest = millis
	return ids.Snowflake(id), nil
}

// drawLocked returns the time and step for an id, if one may be made now.
func (g *Generator) drawLocked() (millis, step int64, err error) {
	h := g.held
	if h == nil {
		return 0, 0, fmt.Errorf("%w: %w", ErrNoLease, g.cause)
	}
	tick, step := g.sequence.Next()
	// The reservation is what keeps ids unique, even if the node has a new
	// holder. The time is read first, so a pause after this check is harmless.
	if millis = h.offset + tick; millis > h.reserved || !h.lease.Valid() {
		return 0, 0, fmt.Errorf("%w: %w", ErrNoLease, errInDoubt)
	}
	return millis, step, nil
}

// Ready waits until g can make ids. If ctx ends or Run returns first, the error
// matches [ErrNoLease] and says what stood in the way. It suits both start-up
// and a readiness probe.
func (g *Generator) Ready(ctx context.Context) error {
	for {
		g.mu.Lock()
		_, _, err := g.drawLocked()
		ended, changed := g.ended, g.changed
		g.mu.Unlock()
		if err == nil || ended {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("%w (%w)", err, ctx.Err())
		}
	}
}

// update changes g's state, and has Ready look at it again.
func (g *Generator) update(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
	close(g.changed)
	g.changed = make(chan struct{})
}
