package oncewardtest

import (
	"testing"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/nodedb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/store"
)

// Advance moves db's clock forward by d, at once. The time-outs, deadlines and
// sleeps of sagas, delayed messages and retries fall due, keys and dedup marks
// expire, and the relays, consumers and workers that run on db wake to act on it.
// They keep their leases, as if they had renewed them all along.
//
// Only what is already committed is brought nearer, so first wait for the work
// that sets the time-out, or with [AwaitWaiting] for a saga's wait to begin.
// Advance writes, so do not call it inside a transaction.
// It does not move [time.Now], the deadlines of contexts, the time in your own
// SQL, Redis, a broker, or another DB on the same database.
func Advance[Tx any](t testing.TB, db *store.DB[Tx], d time.Duration) {
	t.Helper()
	core := coreOf(t, db)
	if d < 0 {
		t.Fatalf("oncewardtest: advance the clock: %v is negative, and time only moves forward", d)
	}
	extend := []storage.Op{
		outboxdb.New(core).ExtendLeases(d), nodedb.New(core).ExtendLeases(d), idempotencydb.New(core).ExtendLeases(d),
		dedupdb.New(core).ExtendLeases(d), sagadb.New(core).ExtendLeases(d),
	}
	ctx, cancel := patient()
	defer cancel()
	// A lease that is taken or renewed between these two steps runs out, and is
	// recovered as it would be after a pause.
	must(t, "advance the clock, which waits for open transactions", core.Retry(ctx, func() error { return core.Run(ctx, extend...) }))
	core.Advance(d)

	// A mark counts until it is pruned, and a background pruner would pass over
	// one that the test's next delivery has locked.
	_, err := dedupdb.New(core).Prune(ctx)
	must(t, "forget expired messages", err)
}
