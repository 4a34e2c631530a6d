package crashes

import (
	"context"
	"errors"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// part is something that runs the user's code with no caller.
type part struct {
	on   []testdb.Backend
	send func(*site)

	// run returns what the child runs.
	run func(*site) func(context.Context) error

	// setAside returns the cause for each id that is parked or stuck.
	setAside func(*site) map[string]string
}

var (
	// Each part starts six processes, so the stores are spread over the parts.
	onPgx        = []testdb.Backend{testdb.Pgx}
	onSQL        = []testdb.Backend{testdb.SQL}
	pgxAndSQLite = []testdb.Backend{testdb.Pgx, testdb.SQLite}

	soon = onceward.Backoff{Initial: 10 * time.Millisecond, Max: 10 * time.Millisecond}
)

var parts = map[string]part{
	"a consumer behind the relay": {pgxAndSQLite, (*site).enqueue, func(s *site) func(context.Context) error {
		return s.relay(s.consumer())
	}, (*site).parked},
	"a leased consumer behind the relay": {onSQL, (*site).enqueue, func(s *site) func(context.Context) error {
		return s.relay(s.leased(must(dedup.NewLeaseStore(s.db.Store))(s), time.Hour))
	}, (*site).parked},
	"a batch consumer behind RabbitMQ": {onPgx, (*site).publish, func(s *site) func(context.Context) error {
		return s.subscribe(must(dedup.NewBatchConsumer(s.db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) (err error) {
			for _, m := range batch {
				err = errors.Join(err, work(ctx, tx, m.ID))
			}
			return err
		}, dedup.Config{Backoff: soon}))(s))
	}, (*site).parked},
	"a consumer on Redis behind RabbitMQ": {onPgx, (*site).publish, func(s *site) func(context.Context) error {
		return s.subscribe(s.leased(s.redis(), 500*time.Millisecond))
	}, func(s *site) map[string]string {
		letters, _, err := s.redis().DeadLetters().List(s.t.Context(), "", onceward.Page{})
		require.NoError(s.t, err)
		return causes(letters)
	}},
	"a replay": {[]testdb.Backend{testdb.SQLite}, (*site).replay, func(s *site) func(context.Context) error { return s.consumer().Run }, (*site).parked},

	"a step that calls": sagaPart(pgxAndSQLite, func(s *site) []saga.Step[string] {
		return []saga.Step[string]{{Name: "a", Do: saga.Call(func(ctx context.Context, _ string, id *string) error { return s.workInOwnTx(ctx, *id) })}}
	}),
	"an undo in the database": sagaPart(onSQL, func(*site) []saga.Step[string] {
		return []saga.Step[string]{
			{
				Name: "a", Do: saga.Call(func(context.Context, string, *string) error { return nil }),
				Undo: saga.InTx(func(ctx context.Context, tx testdb.Tx, id *string) ([]onceward.Message, error) {
					return nil, work(ctx, tx, *id)
				}),
			},
			{Name: "b", Do: saga.Call(func(context.Context, string, *string) error { return onceward.Permanent(errRefused) })},
		}
	}),
	"a time-out": {onPgx, func(s *site) {
		p, _ := s.process()
		for _, m := range messages() {
			require.NoError(s.t, p.Handle(s.t.Context(), m))
		}
	}, func(s *site) func(context.Context) error {
		_, w := s.process()
		return w.Run
	}, (*site).parked},
}

var errRefused = errors.New("refused")

func must[T any](value T, err error) func(*site) T {
	return func(s *site) T {
		require.NoError(s.t, err)
		return value
	}
}

func messages() (msgs []onceward.Message) {
	for _, id := range everyID() {
		msgs = append(msgs, onceward.Message{ID: id, Topic: "t", Key: id, Payload: []byte(strconv.Quote(id))})
	}
	return msgs
}

func causes(letters []onceward.DeadLetter) map[string]string {
	byKey := map[string]string{}
	for _, l := range letters {
		byKey[l.Message.Key] = l.Error
	}
	return byKey
}

func (s *site) parked() map[string]string {
	relays, _, err := outbox.NewDeadLetters(s.db.Store).List(s.t.Context(), onceward.Page{})
	require.NoError(s.t, err)
	groups, _, err := dedup.NewDeadLetters(s.db.Store).List(s.t.Context(), "", onceward.Page{})
	require.NoError(s.t, err)
	return causes(append(relays, groups...))
}

func (s *site) enqueue() {
	require.NoError(s.t, s.db.Store.InTx(s.t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(s.db.Store).Enqueue(ctx, tx, messages()...)
	}))
}

func (s *site) relay(c *dedup.Consumer) func(context.Context) error {
	return must(outbox.NewRelay(s.db.Store, onceward.Handler(c.Handle), outbox.RelayConfig{LeaseTime: time.Hour, Backoff: soon}))(s).Run
}

func (s *site) consumer() *dedup.Consumer {
	return must(dedup.NewConsumer(s.db.Store, "g", func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
		return work(ctx, tx, m.ID)
	}, dedup.Config{Backoff: soon}))(s)
}

func (s *site) leased(leases *dedup.LeaseStore, lease time.Duration) *dedup.Consumer {
	return must(dedup.NewLeasedConsumer(leases, "g", func(ctx context.Context, m onceward.Message) error {
		return s.workInOwnTx(ctx, m.ID)
	}, dedup.Config{LeaseTime: lease, Backoff: soon}))(s)
}

func (s *site) redis() *dedup.LeaseStore {
	if s.leases == nil {
		client := testredis.Client(s.t, testenv.Redis(s.t))
		s.t.Cleanup(func() { require.NoError(s.t, client.Close()) })
		s.leases = must(redisstore.New(client, redisstore.Config{Prefix: s.Name}))(s)
	}
	return s.leases
}

func (s *site) queue() (*rabbitmq.Broker, *rabbitmq.Queue) {
	broker := must(rabbitmq.New(testenv.AMQP(s.t), rabbitmq.Config{Exchange: s.Name}))(s)
	s.t.Cleanup(func() { require.NoError(s.t, broker.Close()) })
	return broker, must(rabbitmq.NewQueue(broker, s.Name, rabbitmq.QueueConfig{Bindings: []string{"t"}}))(s)
}

func (s *site) publish() {
	broker, queue := s.queue()
	require.NoError(s.t, queue.Declare(s.t.Context()))
	s.t.Cleanup(func() {
		conn := must(amqp.Dial(testenv.AMQP(s.t)))(s)
		defer conn.Close()
		channel := must(conn.Channel())(s)
		require.NoError(s.t, channel.ExchangeDelete(s.Name, false, false))
		for _, name := range []string{s.Name, s.Name + ".dead"} {
			must(channel.QueueDelete(name, false, false, false))(s)
		}
	})
	for _, m := range messages() {
		require.NoError(s.t, broker.Publish(s.t.Context(), m))
	}
}

func (s *site) subscribe(c *dedup.Consumer) func(context.Context) error {
	_, queue := s.queue()
	return must(rabbitmq.NewConsumer(queue, c.Handle, rabbitmq.ConsumerConfig{Concurrency: neighbours + 1, Backoff: soon}))(s).Run
}

func (s *site) replay() {
	refusing := must(dedup.NewConsumer(s.db.Store, "g", func(context.Context, testdb.Tx, onceward.Message) error {
		return onceward.Permanent(errRefused)
	}, dedup.Config{}))(s)
	for _, m := range messages() {
		testdb.Repeat(s.t, "it is parked", func() bool { return refusing.Handle(s.t.Context(), m) == nil })
		require.NoError(s.t, dedup.NewDeadLetters(s.db.Store).Replay(s.t.Context(), "g", m.ID))
	}
}

func (s *site) worker() *saga.Worker[testdb.Tx] {
	return must(saga.NewWorker(s.db.Store, saga.WorkerConfig{LeaseTime: time.Hour}))(s)
}

func sagaPart(on []testdb.Backend, steps func(*site) []saga.Step[string]) part {
	return part{on, func(s *site) {
		kind := must(saga.New(s.worker(), "k", steps(s), saga.Config{}))(s)
		for _, id := range everyID() {
			must(kind.Start(s.t.Context(), id, id))(s)
		}
	}, func(s *site) func(context.Context) error {
		w := s.worker()
		must(saga.New(w, "k", steps(s), saga.Config{}))(s)
		return w.Run
	}, func(s *site) map[string]string {
		stuck, _, err := saga.NewInstances(s.db.Store).List(s.t.Context(), saga.Filter{Status: saga.StatusStuck}, onceward.Page{})
		require.NoError(s.t, err)
		byKey := map[string]string{}
		for _, instance := range stuck {
			byKey[instance.Key] = instance.Error
		}
		return byKey
	}}
}

func (s *site) process() (*saga.Process[int], *saga.Worker[testdb.Tx]) {
	w := s.worker()
	return must(saga.NewProcess(w, "k", []saga.Route[int]{
		saga.StartOn("t", func(id string) string { return id }, func(_ context.Context, t *saga.Turn[int], _ string) error {
			t.RequestTimeout("due", 0, 0)
			return nil
		}),
		saga.OnTimeout("due", func(ctx context.Context, t *saga.Turn[int], _ int) error { return s.workInOwnTx(ctx, t.Key) }),
	}, saga.ProcessConfig[int]{Concurrency: 4, Backoff: soon}))(s), w
}
