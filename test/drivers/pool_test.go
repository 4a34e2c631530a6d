package drivers

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/ids/nodelease"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// leaseholders is one of each part that works under a lease, all on one pool.
type leaseholders struct {
	t      *testing.T
	db     *testdb.DB
	writes *saga.Saga[int, testdb.Tx]

	running chan struct{} // gets a value as each piece of work begins, or its caller gives up
	finish  chan struct{}
	runs    atomic.Int32
	upset   atomic.Bool // work was interrupted, or its caller got an error
	callers sync.WaitGroup
	stops   []func()
}

// leasedWork is a step that calls, a request, a consumer and a publisher.
const leasedWork = 4

func (h *leaseholders) work(ctx context.Context) error {
	h.runs.Add(1)
	h.signal()
	select {
	case <-h.finish:
	case <-ctx.Done():
		h.upset.Store(true)
	}
	return nil
}

func (h *leaseholders) signal() {
	select {
	case h.running <- struct{}{}:
	default:
	}
}

func (h *leaseholders) call(do func() error) {
	h.callers.Go(func() {
		if do() != nil {
			h.upset.Store(true)
			h.signal()
		}
	})
}

func startLeaseholders(t *testing.T, db *testdb.DB, ttl time.Duration) *leaseholders {
	h := &leaseholders{t: t, db: db, running: make(chan struct{}, 100), finish: make(chan struct{})}
	r, ctx := &trial{t: t}, t.Context()
	handle := onceward.Handler(func(ctx context.Context, _ onceward.Message) error { return h.work(ctx) })

	worker := must(saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: ttl}))(r)
	calls := must(saga.New(worker, "calls", []saga.Step[int]{{Name: "call", Timeout: time.Hour,
		Do: saga.Call(func(ctx context.Context, _ string, _ *int) error { return h.work(ctx) }),
	}}, saga.Config{}))(r)
	h.writes = must(saga.New(worker, "writes", []saga.Step[int]{{Name: "write", Timeout: time.Hour,
		Do: saga.InTx(func(ctx context.Context, _ testdb.Tx, _ *int) ([]onceward.Message, error) { return nil, h.work(ctx) }),
	}}, saga.Config{}))(r)
	must(calls.Start(ctx, "k", 0))(r)
	require.NoError(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(db.Store).Enqueue(ctx, tx, onceward.Message{Topic: "topic"})
	}))
	relay := must(outbox.NewRelay(db.Store, handle, outbox.RelayConfig{LeaseTime: ttl, PublishTimeout: time.Hour}))(r)
	nodes := must(nodelease.New(db.Store, nodelease.Config{LeaseTime: ttl}))(r)
	h.stops = []func(){testdb.Start(t, worker.Run), testdb.Start(t, relay.Run), testdb.Start(t, nodes.Run)}

	request := must(idempotency.NewLeased[int](must(idempotency.NewLeaseStore(db.Store))(r), "op", idempotency.Config{LockTime: ttl}))(r)
	h.call(func() error {
		_, err := request.Do(ctx, idempotency.Request{Scope: "s", Key: "k", Fingerprint: idempotency.FingerprintOf()},
			func(ctx context.Context) (int, error) { return 0, h.work(ctx) })
		return err
	})
	consumer := must(dedup.NewLeasedConsumer(must(dedup.NewLeaseStore(db.Store))(r), "group", handle, dedup.Config{LeaseTime: ttl}))(r)
	h.call(func() error { return consumer.Handle(ctx, onceward.Message{ID: "m", Topic: "topic"}) })
	for range leasedWork {
		testdb.Receive(t, h.running)
	}
	return h
}

// startWrites starts n steps that each keep a transaction open, once they have one.
func (h *leaseholders) startWrites(from *testdb.DB, n int) {
	r := &trial{t: h.t}
	writes := h.writes
	if from != h.db { // which has no worker, so that h's claims them all at once
		worker := must(saga.NewWorker(from.Store, saga.WorkerConfig{}))(r)
		writes = must(saga.New(worker, "writes", []saga.Step[int]{{Name: "write", Do: saga.InTx(r.action)}}, saga.Config{}))(r)
	}
	require.NoError(h.t, from.Store.InTx(h.t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		for i := range n {
			if _, err := writes.StartTx(ctx, tx, fmt.Sprint(i), 0); err != nil {
				return err
			}
		}
		return nil
	}))
}

const (
	// liveLeases is 5 with one of each, and liveWrites counts the steps in the database.
	liveLeases = `SELECT (SELECT count(*) FROM {sagas} WHERE kind = 'calls' AND due_at > {now})
		+ (SELECT count(*) FROM {idempotency} WHERE expires_at > {now}) + (SELECT count(*) FROM {dedup_marks} WHERE due_at > {now})
		+ (SELECT count(*) FROM {outbox_relays} WHERE expires_at > {now}) + (SELECT count(*) FROM {node_leases} WHERE expires_at > {now})`
	liveWrites = `SELECT count(*) FROM {sagas} WHERE kind = 'writes' AND due_at > {now} AND owner <> '' AND NOT doubt`

	unfinishedCalls = `SELECT (SELECT count(*) FROM {sagas} WHERE kind = 'calls' AND status <> 'done') + (SELECT count(*) FROM {outbox})`
)

func TestABusyPoolCostsNoLease(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name  string
		size  int
		steps bool // they hold the connections, and not the application
	}{
		{name: "the application holds all four connections", size: 4},
		{name: "the application holds the only connection", size: 1},
		{name: "steps in the database queue for the pool", size: 2, steps: true},
	} {
		for _, b := range []testdb.Backend{testdb.Pgx, testdb.SQL, testdb.SQLite} {
			t.Run(tt.name+"/"+b.Name, func(t *testing.T) {
				t.Parallel()
				b.PoolSize = tt.size
				testdb.Stretch(t, "leases were kept, and all work ran once", time.Second, func(ttl time.Duration) bool {
					return keepsLeases(t, testdb.New(t, b), ttl, tt.steps)
				})
			})
		}
	}
}

func keepsLeases(t *testing.T, db *testdb.DB, ttl time.Duration, steps bool) bool {
	const writes = 3
	outside := db.Reopen(t, store.Config{})
	h := startLeaseholders(t, db, ttl)
	// Here SQLite cannot renew. The work must go on all the same.
	stalled := !db.Postgres() && (steps || db.Backend.PoolSize == 1)
	free, waiting := func() {}, writes
	if steps {
		h.startWrites(db, writes)
		testdb.Receive(t, h.running)
		waiting -= max(db.Backend.PoolSize-1, 1) // their share
	} else {
		free = db.Occupy(t)
		h.startWrites(outside, writes)
		db.Core().Wake(t.Context(), "saga")
	}
	time.Sleep(ttl + ttl/4)
	kept := stalled || outside.Int(t, liveLeases) == 5 && outside.Int(t, liveWrites) >= waiting

	close(h.finish)
	if kept && !stalled { // their ends are recorded while the pool is still full
		h.callers.Wait()
		outside.AwaitInt(t, 0, unfinishedCalls)
	}
	free()
	h.callers.Wait()
	outside.AwaitInt(t, 0, unfinishedCalls+` + (SELECT count(*) FROM {sagas} WHERE status <> 'done')`)
	for _, stop := range h.stops {
		stop()
	}
	return kept && !h.upset.Load() && h.runs.Load() == leasedWork+writes
}

func TestALeasedRequestIsRecordedAfterALongSQLiteWrite(t *testing.T) {
	t.Parallel()
	db, r := testdb.New(t, testdb.SQLite), &trial{t: t}
	testdb.Stretch(t, "the request was recorded", 200*time.Millisecond, func(ttl time.Duration) bool {
		op := must(idempotency.NewLeased[int](must(idempotency.NewLeaseStore(db.Store))(r), "op", idempotency.Config{LockTime: ttl}))(r)
		req := idempotency.Request{Scope: "s", Key: ttl.String(), Fingerprint: idempotency.FingerprintOf()}
		var writing sync.WaitGroup
		defer writing.Wait()
		_, err := op.Do(t.Context(), req, func(context.Context) (int, error) {
			tx := db.Begin(t)
			writing.Go(func() {
				time.Sleep(ttl + ttl/2)
				_ = tx.Rollback(t.Context())
			})
			return 0, nil
		})
		return err == nil
	})
}
