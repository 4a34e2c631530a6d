package rabbitmq_test

import (
	"context"
	"math"
	"strconv"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

// defaultDeliveryLimit is what RabbitMQ 4 gives a queue that sets none.
const defaultDeliveryLimit = 20

// crashOn takes the only message in queue, and closes the channel without an
// answer, as a process that dies does. It returns how often the server has
// counted the message as given back before.
func (f *fixture) crashOn(conn *amqp.Connection, queue string) (counted int64) {
	f.t.Helper()
	ch, err := conn.Channel()
	require.NoError(f.t, err)
	deliveries, err := ch.Consume(queue, "", false, false, false, false, nil)
	require.NoError(f.t, err)
	counted, _ = testdb.Receive(f.t, deliveries).Headers["x-delivery-count"].(int64)
	require.NoError(f.t, ch.Close())
	return counted
}

func dialDirectly(t *testing.T) *amqp.Connection {
	conn, err := amqp.Dial(testenv.AMQP(t))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, conn.Close()) })
	return conn
}

func TestAMessageOutlastsTheDefaultDeliveryLimit(t *testing.T) {
	t.Parallel()
	const returns = defaultDeliveryLimit + 2
	for _, tt := range []struct {
		name     string
		dead     bool
		giveBack func(*fixture, *amqp.Connection, *rabbitmq.Queue, string)
	}{
		{"when its consumers crash", false, func(f *fixture, conn *amqp.Connection, _ *rabbitmq.Queue, name string) {
			f.crashOn(conn, name)
		}},
		{"when its consumer is restarted", false, func(f *fixture, _ *amqp.Connection, q *rabbitmq.Queue, _ string) {
			began := make(chan struct{}, 1)
			cfg := rabbitmq.ConsumerConfig{Concurrency: 1, MaxAttempts: 1, ShutdownTimeout: time.Millisecond}
			stop := f.consume(q, cfg, func(ctx context.Context, _ onceward.Message) error {
				began <- struct{}{}
				<-ctx.Done()
				return ctx.Err()
			})
			testdb.Receive(f.t, began)
			stop()
		}},
		{"when it is listed as a dead letter", true, func(f *fixture, _ *amqp.Connection, q *rabbitmq.Queue, _ string) {
			f.eventually("it is listed", func() bool { return len(f.deadIDs(q, 0)) == 1 })
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f, conn := setUp(t), dialDirectly(t)
			q, name := f.queue()
			if tt.dead {
				f.bury(q, 1)()
				name += ".dead"
			} else {
				f.send(numbered(0))
			}
			for range returns {
				tt.giveBack(f, conn, q, name)
			}
			require.Greater(t, f.crashOn(conn, name), int64(defaultDeliveryLimit), "the server did not count these deliveries")
		})
	}
}

// RabbitMQ 3 has no default limit, so there a message outlasts it whether or not
// the queue sets one. But it names a queue's limit in refusing to change it.
func TestTheServerHoldsTheHighestDeliveryLimitForEveryQueue(t *testing.T) {
	f, conn := setUp(t), dialDirectly(t)
	q, name := f.queue()
	f.send(numbered(0))
	f.consume(q, rabbitmq.ConsumerConfig{}, func(context.Context, onceward.Message) error {
		return onceward.RetryAfter(time.Hour, errBoom)
	})
	f.await(1, onceward.OutcomeDeferred)

	spillingInto := func(target string) amqp.Table {
		return amqp.Table{
			"x-dead-letter-exchange": "", "x-dead-letter-routing-key": target,
			"x-dead-letter-strategy": "at-least-once", "x-overflow": "reject-publish",
		}
	}
	delay := rabbitmq.RoundDelay(time.Hour)
	retries := spillingInto(name)
	retries["x-message-ttl"] = delay.Milliseconds()
	for queue, args := range map[string]amqp.Table{
		name:                              spillingInto(name + ".dead"),
		name + ".dead":                    {},
		name + ".retry." + delay.String(): retries,
	} {
		ch, err := conn.Channel()
		require.NoError(t, err)
		args["x-queue-type"], args["x-delivery-limit"] = "quorum", int32(defaultDeliveryLimit)
		_, err = ch.QueueDeclare(queue, true, false, false, false, args)
		require.ErrorContains(t, err, "x-delivery-limit", queue)
		require.ErrorContains(t, err, strconv.Itoa(math.MaxInt32), queue)
	}
}
