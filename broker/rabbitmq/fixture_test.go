package rabbitmq_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	errBoom = errors.New("boom")
	quick   = onceward.Backoff{Initial: time.Millisecond, Max: time.Millisecond}
)

// fixture is an exchange of its own behind a proxy, and a direct channel with
// which to play another program.
type fixture struct {
	*rabbitmq.Broker
	t        testing.TB
	exchange string
	proxy    *faultproxy.Proxy
	raw      *amqp.Channel
	seen     testdb.Recorder
}

func setUp(t *testing.T) *fixture {
	t.Parallel()
	return newFixture(t, rabbitmq.Config{Timeout: testdb.Patience})
}

func newFixture(t testing.TB, cfg rabbitmq.Config) *fixture {
	url := testenv.AMQP(t)
	f := &fixture{t: t, exchange: testenv.Name(t), proxy: faultproxy.New(t, url)}
	conn, err := amqp.Dial(url)
	require.NoError(t, err)
	f.raw, err = conn.Channel()
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, f.raw.ExchangeDelete(f.exchange, false, false))
		assert.NoError(t, conn.Close())
	})
	f.Broker = f.open(f.proxy.URL(), cfg)
	return f
}

func (f *fixture) open(url string, cfg rabbitmq.Config) *rabbitmq.Broker {
	cfg.Exchange, cfg.Observer, cfg.Logger = f.exchange, &f.seen, slog.New(slog.DiscardHandler)
	b, err := rabbitmq.New(url, cfg)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { assert.NoError(f.t, b.Close()) })
	return b
}

func (f *fixture) delete(queues ...string) {
	for _, name := range queues {
		_, err := f.raw.QueueDelete(name, false, false, false)
		assert.NoError(f.t, err)
	}
}

// queue declares a queue that takes every topic.
func (f *fixture) queue() (q *rabbitmq.Queue, name string) {
	name = testenv.Name(f.t)
	q, err := rabbitmq.NewQueue(f.Broker, name, rabbitmq.QueueConfig{Bindings: []string{"#"}})
	require.NoError(f.t, err)
	f.t.Cleanup(func() { f.delete(name+".retry.100ms", name+".retry.500ms", name+".retry.1h6m40s", name, name+".dead") })
	f.persist(q.Declare)
	return q, name
}

// classic declares a plain durable queue, as another program would.
func (f *fixture) classic(binding string, args amqp.Table) (name string) {
	name = testenv.Name(f.t)
	require.NoError(f.t, f.raw.ExchangeDeclare(f.exchange, "topic", true, false, false, false, nil))
	_, err := f.raw.QueueDeclare(name, true, false, false, false, args)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { f.delete(name) })
	require.NoError(f.t, f.raw.QueueBind(name, binding, f.exchange, false, nil))
	return name
}

func (f *fixture) depth(queue string) int {
	state, err := f.raw.QueueDeclarePassive(queue, true, false, false, false, nil)
	assert.NoError(f.t, err)
	return state.Messages
}

func (f *fixture) consume(q *rabbitmq.Queue, cfg rabbitmq.ConsumerConfig, h onceward.Handler) (stop func()) {
	cfg.Concurrency = cmp.Or(cfg.Concurrency, 2)
	cfg.ShutdownTimeout = cmp.Or(cfg.ShutdownTimeout, testdb.Patience) // an ack that it cut off would come again
	c, err := rabbitmq.NewConsumer(q, h, cfg)
	require.NoError(f.t, err)
	return testdb.Start(f.t, c.Run)
}

func (f *fixture) await(n int, outcome onceward.Outcome) []testdb.Event {
	f.t.Helper()
	return f.seen.Await(f.t, n, onceward.OpReceive, outcome)
}

// eventually polls, for states of the server that give no signal.
func (f *fixture) eventually(what string, holds func() bool) {
	f.t.Helper()
	require.Eventually(f.t, holds, testdb.Patience, 20*time.Millisecond, what)
}

// send publishes as a relay would, again and again through an outage.
func (f *fixture) send(m onceward.Message) {
	f.t.Helper()
	f.persist(func(ctx context.Context) error { return f.Publish(ctx, m) })
}

// persist requires that call succeeds once the broker is available.
func (f *fixture) persist(call func(context.Context) error) {
	f.t.Helper()
	err := call(f.t.Context())
	f.eventually("the outage ends", func() bool {
		if errors.Is(err, onceward.ErrUnavailable) {
			err = call(f.t.Context())
		}
		return !errors.Is(err, onceward.ErrUnavailable)
	})
	require.NoError(f.t, err)
}

func numbered(i int) onceward.Message {
	return onceward.Message{ID: strconv.Itoa(i), Topic: "order.placed"}
}

func together(n int, fn func(i int) error) []error {
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = fn(i) })
	}
	wg.Wait()
	return errs
}

func succeed(context.Context, onceward.Message) error { return nil }
