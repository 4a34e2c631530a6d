package drivers

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	dedupredis "github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/idempotency"
	keyredis "github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/base/safe"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// part is something that runs the user's code.
type part struct {
	name string

	// run sees the trial's work to its end, and reports whether it was done or given up.
	run func(*trial) (done bool)

	request bool // it has a caller, who counts an attempt unless told of an outage
	ownTx   bool // the code begins a transaction of its own, so its effect can repeat
	noTx    bool // the code runs inside a transaction that it is not given
	redis   bool

	// everyDriver adds the other drivers of database/sql to the three stores.
	everyDriver bool

	// firstWrite is the trigger event of the library's write ahead of the code.
	firstWrite string
}

// effects selects the rows that the work $1 has written.
func (p part) effects() string {
	if p.noTx {
		return `{sagas} WHERE key = $1`
	}
	return `{effects} WHERE id = $1`
}

const (
	onMark = `INSERT ON {dedup_marks} FOR EACH ROW`
	onLock = `UPDATE ON {sagas} FOR EACH ROW WHEN (NEW.version = OLD.version AND NEW.step = 'tried')`
)

var soon = onceward.Backoff{Initial: time.Millisecond, Max: time.Millisecond}

var consumerConfig = dedup.Config{MaxAttempts: maxAttempts, Backoff: soon, LeaseTime: testdb.Patience}

var parts = []part{
	{name: "relay", ownTx: true, run: relay},
	{name: "consumer", everyDriver: true, firstWrite: onMark, run: func(r *trial) bool {
		c := must(dedup.NewConsumer(r.far.Store, r.id, func(ctx context.Context, tx testdb.Tx, _ onceward.Message) error {
			return r.code(ctx, tx)
		}, consumerConfig))(r)
		return r.deliver(c.Handle, dedup.NewDeadLetters(r.direct.Store), r.id)
	}},
	{name: "batch consumer", firstWrite: onMark, run: func(r *trial) bool {
		c := must(dedup.NewBatchConsumer(r.far.Store, r.id, func(ctx context.Context, tx testdb.Tx, _ []onceward.Message) error {
			return r.code(ctx, tx)
		}, consumerConfig))(r)
		return r.deliver(c.Handle, dedup.NewDeadLetters(r.direct.Store), r.id)
	}},
	{name: "leased consumer", ownTx: true, run: func(r *trial) bool {
		return leasedConsumer(r, must(dedup.NewLeaseStore(r.direct.Store))(r))
	}},
	{name: "leased consumer on Redis", ownTx: true, redis: true, run: func(r *trial) bool {
		client := testredis.Client(r.t, testenv.Redis(r.t))
		defer client.Close()
		return leasedConsumer(r, must(dedupredis.New(client, dedupredis.Config{Prefix: testenv.Name(r.t), Logger: quiet}))(r))
	}},
	{name: "step in the database", everyDriver: true, firstWrite: onLock, run: func(r *trial) bool {
		return r.runSaga(r.far, saga.StatusDone, saga.StatusUndone, saga.Step[int]{Name: "tried", Do: saga.InTx(r.action)})
	}},
	{name: "step that calls", ownTx: true, run: func(r *trial) bool {
		return r.runSaga(r.direct, saga.StatusDone, saga.StatusUndone, saga.Step[int]{Name: "tried", Do: saga.Call(r.call)})
	}},
	{name: "undo in the database", firstWrite: onLock, run: func(r *trial) bool { return r.runUndo(r.far, saga.InTx(r.action)) }},
	{name: "undo that calls", ownTx: true, run: func(r *trial) bool { return r.runUndo(r.direct, saga.Call(r.call)) }},
	{name: "turn", noTx: true, firstWrite: onMark, run: func(r *trial) bool {
		route := saga.StartOn("topic", func([]byte) string { return r.id }, func(ctx context.Context, _ *saga.Turn[int], _ []byte) error {
			return r.code(ctx, testdb.Tx{})
		})
		worker := must(saga.NewWorker(r.far.Store, saga.WorkerConfig{}))(r)
		p := must(saga.NewProcess(worker, r.id, []saga.Route[int]{route}, saga.ProcessConfig[int]{MaxAttempts: maxAttempts, Backoff: soon}))(r)
		return r.deliver(p.Handle, dedup.NewDeadLetters(r.direct.Store), "saga:"+r.id)
	}},
	{name: "request", everyDriver: true, request: true, run: func(r *trial) bool {
		op := must(idempotency.NewAtomic[int](r.far.Store, "op", idempotency.Config{Wait: testdb.Patience}))(r)
		return r.ask(func(ctx context.Context) error {
			_, err := op.Do(ctx, r.request(), func(ctx context.Context, tx testdb.Tx) (int, []onceward.Message, error) {
				return 0, nil, r.code(ctx, tx)
			})
			return err
		})
	}},
	{name: "leased request", request: true, ownTx: true, run: func(r *trial) bool {
		return leasedRequest(r, must(idempotency.NewLeaseStore(r.direct.Store))(r))
	}},
	{name: "leased request on Redis", request: true, ownTx: true, redis: true, run: func(r *trial) bool {
		client := testredis.Client(r.t, testenv.Redis(r.t))
		defer client.Close()
		return leasedRequest(r, must(keyredis.New(client, keyredis.Config{Prefix: testenv.Name(r.t), Logger: quiet}))(r))
	}},
	{name: "barrier", request: true, firstWrite: `INSERT ON {barriers} FOR EACH ROW`, run: func(r *trial) bool {
		barrier := must(saga.NewBarrier[int](r.far.Store, "participant", saga.BarrierConfig{}))(r)
		return r.ask(func(ctx context.Context) error {
			_, err := barrier.Do(ctx, r.id, func(ctx context.Context, tx testdb.Tx) (int, error) { return 0, r.code(ctx, tx) })
			return err
		})
	}},
}

func must[T any](value T, err error) func(*trial) T {
	return func(r *trial) T {
		require.NoError(r.t, err)
		return value
	}
}

// bound returns the context of one try. The deadline spoils only the tries that it
// is meant to: it is real while the gate is shut, and otherwise waits for the code.
func (r *trial) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	switch {
	case r.way.deadline > 0 && r.way.gate == "":
		return testdb.Expiring(ctx), func() {}
	case r.way.deadline > 0 && r.gated.Load() < faultyTries:
		return context.WithTimeout(ctx, r.way.deadline)
	}
	return context.WithTimeout(ctx, testdb.Patience)
}

// timeout is the real time-out of a relay, or of a step that calls. Such a try costs
// the same wherever its time runs out, even before the code is reached.
func (r *trial) timeout() time.Duration {
	r.hurried = r.way.deadline > 0
	return cmp.Or(r.way.deadline, testdb.Patience)
}

// repeat calls try, within the way's deadline, until it reports that the work has ended.
func (r *trial) repeat(try func(context.Context) (ended bool)) {
	for giveUp := time.Now().Add(testdb.Patience); ; time.Sleep(soon.Max) {
		ctx, cancel := r.bound(r.t.Context())
		ended := try(ctx)
		cancel()
		if ended {
			return
		}
		require.True(r.t, time.Now().Before(giveUp), "it is retried for ever")
	}
}

func relay(r *trial) bool {
	db := r.direct
	require.NoError(r.t, db.Store.InTx(r.t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(db.Store).Enqueue(ctx, tx, onceward.Message{ID: r.id, Topic: "topic"})
	}))
	publisher := onceward.Handler(func(ctx context.Context, _ onceward.Message) error {
		if r.way.deadline == 0 {
			return r.inOwnTx(ctx)
		}
		// The relay's real time-out ends only the tries that fail.
		err := r.inOwnTx(testdb.Expiring(ctx))
		if err != nil {
			<-ctx.Done()
		}
		return err
	})
	cfg := outbox.RelayConfig{MaxAttempts: maxAttempts, Backoff: soon, PublishTimeout: r.timeout(), LeaseTime: testdb.Patience}
	defer testdb.Start(r.t, must(outbox.NewRelay(db.Store, publisher, cfg))(r).Run)()
	db.AwaitInt(r.t, 0, `SELECT (SELECT count(*) FROM {outbox} WHERE id = $1) + (SELECT count(*) FROM {outbox_held} WHERE state <> 'parked')`, r.id)
	return db.Int(r.t, `SELECT count(*) FROM {outbox_held} WHERE id = $1`, r.id) == 0
}

// deliver acts as a transport.
func (r *trial) deliver(handle onceward.Handler, letters *dedup.DeadLetters, group string) bool {
	r.repeat(func(ctx context.Context) bool { return handle(ctx, onceward.Message{ID: r.id, Topic: "topic"}) == nil })
	_, err := letters.Get(r.t.Context(), group, r.id)
	if !errors.Is(err, onceward.ErrNotFound) {
		require.NoError(r.t, err)
	}
	return err != nil
}

func leasedConsumer(r *trial, leases *dedup.LeaseStore) bool {
	c := must(dedup.NewLeasedConsumer(leases, r.id, func(ctx context.Context, _ onceward.Message) error { return r.inOwnTx(ctx) }, consumerConfig))(r)
	return r.deliver(c.Handle, leases.DeadLetters(), r.id)
}

func (r *trial) action(ctx context.Context, tx testdb.Tx, _ *int) ([]onceward.Message, error) {
	return nil, r.code(ctx, tx)
}

func (r *trial) call(ctx context.Context, _ string, _ *int) error { return r.inOwnTx(ctx) }

// runSaga runs steps, the first of which is on trial, until the saga has one of two statuses.
func (r *trial) runSaga(db *testdb.DB, done, givenUp saga.Status, steps ...saga.Step[int]) bool {
	steps[0].MaxAttempts, steps[0].Backoff, steps[0].Timeout = maxAttempts, soon, testdb.Patience // Observe bounds a step in the database
	if r.part.ownTx {
		steps[0].Timeout = r.timeout()
	}
	worker := must(saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: testdb.Patience}))(r)
	s := must(saga.New(worker, r.id, steps, saga.Config{MaxAttempts: maxAttempts, Backoff: soon}))(r)
	must(s.Start(r.t.Context(), r.id, 0))(r)
	defer testdb.Start(r.t, worker.Run)()
	r.direct.AwaitInt(r.t, 1, `SELECT count(*) FROM {sagas} WHERE key = $1 AND status IN ($2, $3)`, r.id, string(done), string(givenUp))
	return r.direct.Int(r.t, `SELECT count(*) FROM {sagas} WHERE key = $1 AND status = $2`, r.id, string(done)) == 1
}

func (r *trial) runUndo(db *testdb.DB, undo saga.Action[int]) bool {
	succeed := saga.Call(func(context.Context, string, *int) error { return nil })
	refuse := saga.Call(func(context.Context, string, *int) error { return onceward.Permanent(errBoom) })
	return r.runSaga(db, saga.StatusUndone, saga.StatusStuck, saga.Step[int]{Name: "tried", Do: succeed, Undo: undo}, saga.Step[int]{Name: "refused", Do: refuse})
}

func (r *trial) request() idempotency.Request {
	return idempotency.Request{Scope: "scope", Key: r.id, Fingerprint: idempotency.FingerprintOf()}
}

func leasedRequest(r *trial, leases *idempotency.LeaseStore) bool {
	op := must(idempotency.NewLeased[int](leases, "op", idempotency.Config{LockTime: testdb.Patience}))(r)
	return r.ask(func(ctx context.Context) error {
		_, err := op.Do(ctx, r.request(), func(ctx context.Context) (int, error) { return 0, r.inOwnTx(ctx) })
		return err
	})
}

// ask acts as a caller, who has two attempts for failures that are no outage.
func (r *trial) ask(do func(context.Context) error) (done bool) {
	attempts := 0
	r.repeat(func(ctx context.Context) bool {
		err := safe.Call(func() error { return do(ctx) })
		_, later := errors.AsType[*onceward.RetryError](err)
		switch done = err == nil; {
		case done:
		case later, errors.Is(err, onceward.ErrUnavailable):
			r.failed()
		case errors.Is(err, onceward.ErrPermanent):
			assert.ErrorIs(r.t, do(ctx), onceward.ErrPermanent, "a refusal replays")
			attempts = maxAttempts
		default:
			attempts++
		}
		return done || attempts == maxAttempts
	})
	return done
}
