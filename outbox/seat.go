package outbox

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// allShards is the mask with every shard's bit set.
const allShards int64 = -1

// seat is a relay's place in the roster, until it leaves or is evicted. Relays
// lease whole shards, so that a message costs one read and one delete, and no claim.
type seat struct {
	relay *Relay
	owner string
	lease atomic.Pointer[lease.Lease]
	turn  int64

	// share is the shards that the latest roster gives this relay.
	share   atomic.Int64
	changed chan struct{}
}

func (r *Relay) join(ctx context.Context) (*seat, error) {
	s := &seat{relay: r, owner: lease.NewOwner(), changed: make(chan struct{}, 1)}
	if err := s.hold(ctx, joinSQL); err != nil {
		s.vacate(ctx) // it may have committed
		return nil, err
	}
	return s, nil
}

// hold writes this relay's row and keeps it renewed, or returns lease.ErrLost.
func (s *seat) hold(ctx context.Context, sql string) error {
	asked := time.Now()
	try, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	if seated, err := s.report(try, sql); !seated {
		return cmp.Or(err, lease.ErrLost)
	}
	// The lease outlives ctx, to cover the calls that are still in flight then.
	s.lease.Store(lease.Keep(context.WithoutCancel(ctx), asked, s.relay.cfg.LeaseTime, func(ctx context.Context) (bool, error) {
		return s.report(ctx, renewSQL)
	}))
	return nil
}

// resume settles a lease in doubt. Shards pass to another relay only when it
// deletes this one's row, so if the row is still there, nothing was lost. If it
// is not, resume returns lease.ErrLost.
func (s *seat) resume(ctx context.Context) error {
	s.lease.Load().Stop()
	for failures := 1; ; failures++ {
		err := s.hold(ctx, renewSQL)
		if err == nil || errors.Is(err, lease.ErrLost) || !loop.Sleep(ctx, retryDelay(failures)) {
			return err
		}
		s.relay.core.Log.WarnContext(ctx, "outbox: the relay is paused until it can renew its lease", "error", err)
	}
}

func (s *seat) valid() bool { return s.lease.Load().Valid() }

// report writes this relay's row, and works out its share from the roster.
func (s *seat) report(ctx context.Context, sql string) (seated bool, err error) {
	var owners []string
	err = s.relay.core.Run(ctx,
		storage.Statement{SQL: sql, Args: []any{s.owner, s.relay.cfg.LeaseTime.Microseconds()}},
		storage.Statement{SQL: rosterSQL, Row: func(row storage.Row) error {
			owners = append(owners, "")
			return row.Scan(&owners[len(owners)-1])
		}})
	rank := slices.Index(owners, s.owner)
	if err != nil || rank < 0 {
		return false, err
	}
	var share int64
	for shard := rank; shard < outboxdb.Shards; shard += len(owners) {
		share |= 1 << shard
	}
	if s.share.Swap(share) != share {
		loop.Signal(s.changed)
	}
	return true, nil
}

// take evicts dead relays, gives up the shards outside want, takes those in it
// that are free, and returns the shards now owned.
func (s *seat) take(ctx context.Context, want int64) (shards int64, err error) {
	var seated int64
	core := s.relay.core
	s.turn++
	err = core.Run(ctx,
		core.UseIndexes(),
		core.Lock("outbox_relays", ""), // keeps two relays from taking one shard
		storage.Statement{SQL: evictSQL, Args: []any{s.owner}},
		storage.Statement{SQL: takeSQL, Args: []any{s.owner, want, s.turn}, Row: storage.Into(&shards), Affected: &seated})
	if err == nil && seated == 0 {
		err = lease.ErrLost
	}
	return shards, err
}

func (s *seat) leave(ctx context.Context) {
	s.lease.Load().Stop()
	s.vacate(ctx)
}

func (s *seat) vacate(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := s.relay.core.Run(ctx, storage.Statement{SQL: leaveSQL, Args: []any{s.owner}}); err != nil {
		s.relay.core.Log.DebugContext(ctx, "outbox: the relay's lease is left to expire", "error", err)
	}
}
