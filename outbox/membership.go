package outbox

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/lease"
	"github.com/onceward/onceward/internal/work/loop"
)

// allShards is the mask with every shard's bit set.
const allShards int64 = -1

// membership is a relay's place among the relays, until it leaves or is evicted. Relays
// lease whole shards, so that a message costs one read and one delete, and no claim.
type membership struct {
	relay *Relay
	owner string
	lease atomic.Pointer[lease.Lease]
	turn  int64

	// share is the shards that the latest list of relays gives this relay.
	share   atomic.Int64
	changed chan struct{}
}

func (r *Relay) join(ctx context.Context) (*membership, error) {
	m := &membership{relay: r, owner: lease.NewOwner(), changed: make(chan struct{}, 1)}
	if err := m.hold(ctx, r.table.Join); err != nil {
		m.remove(ctx) // it may have committed
		return nil, err
	}
	return m, nil
}

// heartbeat writes a relay's row, and returns the live relays.
type heartbeat func(ctx context.Context, owner string, ttl time.Duration) ([]string, error)

// hold writes this relay's row and keeps it renewed, or returns lease.ErrLost.
func (m *membership) hold(ctx context.Context, beat heartbeat) error {
	asked := time.Now()
	try, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	if member, err := m.report(try, beat); !member {
		return cmp.Or(err, lease.ErrLost)
	}
	// The lease outlives ctx, to cover the calls that are still in flight then.
	m.lease.Store(lease.Keep(context.WithoutCancel(ctx), asked, m.relay.cfg.LeaseTime, func(ctx context.Context) (bool, error) {
		return m.report(ctx, m.relay.table.Renew)
	}))
	return nil
}

// resume settles a lease in doubt. Shards pass to another relay only when it
// deletes this one's row, so if the row is still there, nothing was lost. If it
// is not, resume returns lease.ErrLost.
func (m *membership) resume(ctx context.Context) error {
	m.lease.Load().Stop()
	for failures := 1; ; failures++ {
		err := m.hold(ctx, m.relay.table.Renew)
		if err == nil || errors.Is(err, lease.ErrLost) || !loop.Sleep(ctx, retryDelay(failures)) {
			return err
		}
		m.relay.core.Log.WarnContext(ctx, "outbox: the relay is paused until it can renew its lease", "error", err)
	}
}

func (m *membership) valid() bool { return m.lease.Load().Valid() }

// report writes this relay's row, and works out its share from the list of relays.
func (m *membership) report(ctx context.Context, beat heartbeat) (member bool, err error) {
	owners, err := beat(ctx, m.owner, m.relay.cfg.LeaseTime)
	rank := slices.Index(owners, m.owner)
	if err != nil || rank < 0 {
		return false, err
	}
	var share int64
	for shard := rank; shard < outboxdb.Shards; shard += len(owners) {
		share |= 1 << shard
	}
	if m.share.Swap(share) != share {
		loop.Signal(m.changed)
	}
	return true, nil
}

// take evicts dead relays, gives up the shards outside want, takes those in it
// that are free, and returns the shards now owned.
func (m *membership) take(ctx context.Context, want int64) (shards int64, err error) {
	m.turn++
	return m.relay.table.TakeShards(ctx, m.owner, want, m.turn)
}

func (m *membership) leave(ctx context.Context) {
	m.lease.Load().Stop()
	m.remove(ctx)
}

func (m *membership) remove(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := m.relay.table.Leave(ctx, m.owner); err != nil {
		m.relay.core.Log.DebugContext(ctx, "outbox: the relay's lease is left to expire", "error", err)
	}
}
