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
	ttl   *leaseTime

	// share is the shards that the latest list of relays gives this relay, and size
	// is that list's length.
	share, size atomic.Int64
	changed     chan struct{}
}

func newMembership(r *Relay, ttl *leaseTime) *membership {
	return &membership{relay: r, ttl: ttl, changed: make(chan struct{}, 1)}
}

// join adds this relay under a new name. It must have no row, or have left.
func (m *membership) join(ctx context.Context) error {
	m.owner = lease.NewOwner()
	err := m.hold(ctx, m.relay.table.Join)
	if err != nil {
		m.remove(ctx) // it may have committed
	}
	if errors.Is(err, lease.ErrLost) { // it lapsed within its own transaction
		m.ttl.granted = time.Now()
		m.ttl.lapsed()
	}
	return err
}

// heartbeat writes a relay's row, and returns the live relays.
type heartbeat func(ctx context.Context, owner string, ttl time.Duration) ([]string, error)

// hold writes this relay's row and keeps it renewed, or returns lease.ErrLost.
func (m *membership) hold(ctx context.Context, beat heartbeat) error {
	asked, ttl := time.Now(), m.ttl.now
	try, cancel := context.WithTimeout(ctx, statementTimeout)
	defer cancel()
	if member, err := m.report(try, beat, ttl); !member {
		return cmp.Or(err, lease.ErrLost)
	}
	m.ttl.granted = time.Now()
	// The lease outlives ctx, to cover the calls that are still in flight then.
	m.lease.Store(lease.Keep(context.WithoutCancel(ctx), asked, ttl, func(ctx context.Context) (bool, error) {
		return m.report(ctx, m.relay.table.Renew, ttl)
	}))
	return nil
}

// resume settles a lease in doubt. Shards pass to another relay only when it
// deletes this one's row, so if the row is still there, nothing was lost. If it
// is not, resume returns lease.ErrLost.
func (m *membership) resume(ctx context.Context) error {
	m.lease.Load().Stop()
	m.ttl.lapsed()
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
func (m *membership) report(ctx context.Context, beat heartbeat, ttl time.Duration) (member bool, err error) {
	owners, err := beat(ctx, m.owner, ttl)
	return err == nil && m.divide(owners), err
}

// recount works out the share anew if the number of relays has changed, so that one
// that leaves is not missed until the next renewal.
func (m *membership) recount(ctx context.Context, relays int) error {
	if int64(relays) == m.size.Load() {
		return nil
	}
	owners, err := m.relay.table.Members(ctx)
	if err == nil {
		m.divide(owners)
	}
	return err
}

// divide sets the share, and reports false if this relay is not among the owners.
func (m *membership) divide(owners []string) bool {
	rank := slices.Index(owners, m.owner)
	if rank < 0 {
		return false
	}
	m.size.Store(int64(len(owners)))
	var share int64
	for shard := rank; shard < outboxdb.Shards; shard += len(owners) {
		share |= 1 << shard
	}
	if m.share.Swap(share) != share {
		loop.Signal(m.changed)
	}
	return true
}

// take evicts dead relays, gives up the shards outside want, and takes those in it
// that are free.
func (m *membership) take(ctx context.Context, want int64) (outboxdb.Taken, error) {
	m.turn++
	return m.relay.table.TakeShards(ctx, m.owner, want, m.turn)
}

// leave reports whether this relay's row is known to be gone.
func (m *membership) leave(ctx context.Context) bool {
	m.lease.Load().Stop()
	return m.remove(ctx)
}

func (m *membership) remove(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	err := m.relay.table.Leave(ctx, m.owner)
	if err != nil {
		m.relay.core.Log.DebugContext(ctx, "outbox: the relay's lease is left to expire", "error", err)
	}
	return err == nil
}
