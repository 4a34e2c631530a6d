package clocks

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// lease is one kind of lease, on one piece of work.
type lease struct {
	name string

	// hold starts a node that takes the lease for ttl, and calls stall in its work.
	hold func(t *testing.T, s *site, ttl time.Duration, stall func())

	// rival starts another node, and requires that it looks and leaves the work
	// alone. takesOver requires that it does the work.
	rival func(t *testing.T, s *site) (takesOver func())

	neverRenewed bool

	// Where the lease's end is stored. One with no redisKeys is for SQL only.
	endSQL, redisKeys, redisField string
}

var leases = []lease{
	{name: "a relay's shards", hold: holdShards, rival: rivalRelay, endSQL: `SELECT expires_at FROM {outbox_relays}`},
	{name: "a saga", hold: holdSaga, rival: rivalSagaWorker, endSQL: `SELECT due_at FROM {sagas} WHERE kind = 'order'`},
	{name: "a process's time-out", hold: holdTimeout, rival: rivalProcessWorker, endSQL: `SELECT due_at FROM {saga_timeouts}`, neverRenewed: true},
	{
		name: "a consumer's message", hold: holdMessage, rival: rivalConsumer,
		endSQL: `SELECT due_at FROM {dedup_marks} WHERE consumer_group = 'mail'`, redisKeys: "marks:", redisField: "due_at",
	},
	{
		name: "a request's key", hold: holdRequest, rival: rivalRequest,
		endSQL: `SELECT expires_at FROM {idempotency}`, redisKeys: "requests:", redisField: "expires_at",
	},
}

func (s *site) has(l lease) bool { return s.db != nil || l.redisKeys != "" }

// take returns once a node holds l. Its work stalls until the test ends.
func (s *site) take(t *testing.T, l lease, ttl time.Duration) {
	t.Helper()
	stalled := make(chan struct{})
	signal := sync.OnceFunc(func() { close(stalled) })
	l.hold(t, s, ttl, func() {
		signal()
		<-t.Context().Done()
	})
	testdb.Receive(t, stalled)
}

// A lease of an hour is never renewed in a test, so its holder is as good as dead.
func TestALeaseEndsByTheStoresClockAlone(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		for _, l := range leases {
			if !s.has(l) {
				continue
			}
			t.Run(l.name, func(t *testing.T) {
				s.take(t, l, time.Hour)
				require.WithinDuration(t, s.now().Add(time.Hour), s.end(t, l), testdb.Patience)
				s.advance(50 * time.Minute)
				takesOver := l.rival(t, s)
				s.advance(20 * time.Minute)
				takesOver()
			})
		}
	})
}

func TestALeaseIsRenewedByTheStoresClockAlone(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		// All are taken first, so that they share one wait for a renewal.
		var held []lease
		first := map[string]time.Time{}
		for _, l := range leases {
			if s.has(l) && !l.neverRenewed {
				s.take(t, l, 8*time.Second)
				held, first[l.name] = append(held, l), s.end(t, l)
			}
		}
		for _, l := range held {
			t.Run(l.name, func(t *testing.T) {
				// A renewal gives no signal.
				tick := time.Tick(20 * time.Millisecond)
				for giveUp := time.Now().Add(testdb.Patience); s.end(t, l).Equal(first[l.name]); <-tick {
					require.True(t, time.Now().Before(giveUp), "the lease was never renewed")
				}
				require.WithinRange(t, s.end(t, l), first[l.name], s.now().Add(testdb.Patience))
			})
		}
	})
}

// aside runs call in the background, and has the test wait for it at its end.
func aside(t *testing.T, call func()) {
	var running sync.WaitGroup
	running.Go(call)
	t.Cleanup(running.Wait)
}

func startRelay(t *testing.T, s *site, ttl time.Duration, publish func()) (stop func()) {
	relay, err := outbox.NewRelay(s.node(t, nil), onceward.Handler(func(context.Context, onceward.Message) error {
		publish()
		return nil
	}), outbox.RelayConfig{LeaseTime: ttl, PublishTimeout: time.Hour, ShutdownTimeout: time.Millisecond})
	require.NoError(t, err)
	return testdb.Start(t, relay.Run)
}

func holdShards(t *testing.T, s *site, ttl time.Duration, stall func()) {
	require.NoError(t, s.db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(s.db.Store).Enqueue(ctx, tx, onceward.Message{Topic: "order.placed", Key: "held"})
	}))
	s.stopRelay = startRelay(t, s, ttl, stall)
}

func rivalRelay(t *testing.T, s *site) func() {
	const ownersSQL = `SELECT owner FROM {outbox_relays} WHERE shards <> 0`
	holder := only(t, testdb.Column[string](t, s.db, ownersSQL))
	// A live holder would hand half of its shards over. So it stops, and its lease stays.
	s.db.Exec(t, `CREATE TABLE {last_lease} AS SELECT * FROM {outbox_relays}`)
	s.stopRelay()
	s.db.Exec(t, `DELETE FROM {outbox_relays}`)
	s.db.Exec(t, `INSERT INTO {outbox_relays} SELECT * FROM {last_lease}`)

	published := make(chan struct{})
	startRelay(t, s, time.Second, sync.OnceFunc(func() { close(published) }))
	s.db.AwaitInt(t, 1, `SELECT count(*) FROM {outbox_relays} WHERE owner <> $1 AND turn > 0`, holder)
	require.Equal(t, []string{holder}, testdb.Column[string](t, s.db, ownersSQL), "a live lease was taken")
	return func() { testdb.Receive(t, published) }
}

// holding gives a worker one slot, so that it takes nothing more once it has stalled.
func holding(ttl time.Duration) saga.WorkerConfig {
	return saga.WorkerConfig{Concurrency: 1, LeaseTime: ttl}
}

var rivalling = saga.WorkerConfig{LeaseTime: 24 * time.Hour}

// rivalWorker has run start a worker with other work to do. One claim takes all
// that is due, so once that work has begun, the worker has passed over what is held.
func rivalWorker(t *testing.T, s *site, table string, run func(key string, began func(key string))) (takesOver func()) {
	ownerSQL := `SELECT owner FROM ` + table + ` WHERE key = 'held'`
	holder, taken := only(t, testdb.Column[string](t, s.db, ownerSQL)), make(chan string, 2)
	run("other", func(key string) { taken <- key })
	require.Equal(t, "other", testdb.Receive(t, taken), "a live lease was taken")
	require.Equal(t, []string{holder}, testdb.Column[string](t, s.db, ownerSQL), "a live lease was taken")
	return func() { require.Equal(t, "held", testdb.Receive(t, taken)) }
}

// runSaga starts a saga, and then a worker that has to claim it.
func runSaga(t *testing.T, s *site, cfg saga.WorkerConfig, key string, step func(key string)) {
	w, err := saga.NewWorker(s.node(t, nil), cfg)
	require.NoError(t, err)
	orders, err := saga.New(w, "order", []saga.Step[string]{{
		Name: "ship", Timeout: time.Hour,
		Do: saga.Call(func(_ context.Context, _ string, key *string) error {
			step(*key)
			return nil
		}),
	}}, saga.Config{})
	require.NoError(t, err)
	_, err = orders.Start(t.Context(), key, key)
	require.NoError(t, err)
	testdb.Start(t, w.Run)
}

func holdSaga(t *testing.T, s *site, ttl time.Duration, stall func()) {
	runSaga(t, s, holding(ttl), "held", func(string) { stall() })
}

func rivalSagaWorker(t *testing.T, s *site) func() {
	return rivalWorker(t, s, "{sagas}", func(key string, began func(string)) { runSaga(t, s, rivalling, key, began) })
}

// beforeTimeout is an observer that is called between the claim of a time-out
// and its transaction, whose locks would keep a rival out whatever the lease.
type beforeTimeout func(key string)

func (before beforeTimeout) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if op.Kind == onceward.OpConsume && op.Message.Topic != "open" {
		before(op.Message.Key)
	}
	return ctx, func(onceward.Result) {}
}

// runProcess starts a process whose time-out is due at once, and then a worker.
func runProcess(t *testing.T, s *site, cfg saga.WorkerConfig, key string, before beforeTimeout) {
	w, err := saga.NewWorker(s.node(t, before), cfg)
	require.NoError(t, err)
	tabs, err := saga.NewProcess(w, "tab", []saga.Route[int]{
		saga.StartOn("open", func(key []byte) string { return string(key) }, func(_ context.Context, turn *saga.Turn[int], _ []byte) error {
			turn.RequestTimeout("bell", 0, 0)
			return nil
		}),
		saga.OnTimeout("bell", func(context.Context, *saga.Turn[int], int) error { return nil }),
	}, saga.ProcessConfig[int]{})
	require.NoError(t, err)
	require.NoError(t, tabs.Handle(t.Context(), onceward.Message{ID: key, Topic: "open", Payload: []byte(key)}))
	testdb.Start(t, w.Run)
}

func holdTimeout(t *testing.T, s *site, ttl time.Duration, stall func()) {
	runProcess(t, s, holding(ttl), "held", func(string) { stall() })
}

func rivalProcessWorker(t *testing.T, s *site) func() {
	return rivalWorker(t, s, "{saga_timeouts}", func(key string, began func(string)) { runProcess(t, s, rivalling, key, began) })
}

// deliverer returns a function that delivers the one message to a new consumer.
func deliverer(t *testing.T, s *site, ttl time.Duration, handle func()) func() error {
	consumer, err := dedup.NewLeasedConsumer(s.marks(t), "mail", func(context.Context, onceward.Message) error {
		handle()
		return nil
	}, dedup.Config{LeaseTime: ttl})
	require.NoError(t, err)
	return func() error { return consumer.Handle(t.Context(), onceward.Message{ID: "held", Topic: "order.placed"}) }
}

func holdMessage(t *testing.T, s *site, ttl time.Duration, stall func()) {
	deliver := deliverer(t, s, ttl, stall)
	aside(t, func() { _ = deliver() })
}

func rivalConsumer(t *testing.T, s *site) func() {
	handled := false
	deliver := deliverer(t, s, time.Hour, func() { handled = true })
	retry, ok := errors.AsType[*onceward.RetryError](deliver())
	require.True(t, ok && !handled, "a live lease was taken")
	require.NotErrorIs(t, retry, onceward.ErrUnavailable)
	require.Positive(t, retry.Delay)
	return func() {
		require.NoError(t, deliver())
		require.True(t, handled)
	}
}

// requester returns a function that sends the one request to a new node.
func requester(t *testing.T, s *site, ttl time.Duration, work func()) func() error {
	pay, err := idempotency.NewLeased[int](s.requests(t), "pay", idempotency.Config{LockTime: ttl})
	require.NoError(t, err)
	return func() error {
		request := idempotency.Request{Scope: "tenant", Key: "held", Fingerprint: idempotency.FingerprintOf()}
		_, err := pay.Do(t.Context(), request, func(context.Context) (int, error) {
			work()
			return 0, nil
		})
		return err
	}
}

func holdRequest(t *testing.T, s *site, ttl time.Duration, stall func()) {
	send := requester(t, s, ttl, stall)
	aside(t, func() { _ = send() })
}

func rivalRequest(t *testing.T, s *site) func() {
	ran := false
	send := requester(t, s, time.Hour, func() { ran = true })
	require.ErrorIs(t, send(), idempotency.ErrInProgress, "a live lease was taken")
	return func() {
		require.NoError(t, send())
		require.True(t, ran)
	}
}
