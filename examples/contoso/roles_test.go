package main_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
)

func eventually(t *testing.T, check func(*assert.CollectT)) {
	t.Helper()
	require.EventuallyWithT(t, check, exampletest.Patience, 20*time.Millisecond)
}

func TestRolesRunApart(t *testing.T) {
	t.Parallel()
	parts := exampletest.Real(t, topology)
	ctx, prefix, redis := t.Context(), flagOf(parts, "-redis-prefix"), exampletest.Redis(t, flagOf(parts, "-redis"))
	key := func(kind string, placed tour.Response) string {
		return prefix + "order:" + kind + ":" + placed.Field("correlationId")
	}
	fresh := func(t assert.TestingT, key, want string) {
		assert.Equal(t, want, redis.Get(ctx, key).Val(), key)
		assert.InDelta(t, 2700, redis.TTL(ctx, key).Val().Seconds(), 300, key)
	}
	age := func(placed tour.Response) {
		for _, kind := range []string{"map", "id", "status"} {
			require.True(t, redis.Expire(ctx, key(kind, placed), 10*time.Minute).Val())
		}
	}
	mapped := func(t assert.TestingT, placed tour.Response, status string) {
		fresh(t, key("status", placed), status)
		fresh(t, key("map", placed), "user-123")
		fresh(t, key("id", placed), placed.Field("id"))
	}
	broker, err := rabbitmq.New(flagOf(parts, "-amqp"), rabbitmq.Config{Exchange: prefix + "contoso"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, broker.Close()) })
	queue, err := rabbitmq.NewQueue(broker, prefix+"order-notification", rabbitmq.QueueConfig{})
	require.NoError(t, err)

	// An order is accepted and mapped before the other roles have ever run.
	accept := serve(t, parts, "accept")
	kept := accept.place(t, "user-123")
	mapped(t, kept, "ACCEPTED")
	fresh(t, prefix+"order:last:user-123", kept.Field("correlationId"))
	assert.Equal(t, "ACCEPTED", accept.send(t, "user-123", http.MethodGet, "/api/orders/"+kept.Field("id"), "").Field("status"))
	lost := accept.place(t, "user-123")
	require.NoError(t, redis.Del(ctx, key("map", lost)).Err())

	notifiers := []replica{serve(t, parts, "notify"), serve(t, parts, "notify")}
	tabs := []*socket{notifiers[0].connect(t, "user-123"), notifiers[1].connect(t, "user-123")}
	stranger := notifiers[0].connect(t, "user-456")
	assert.Equal(t, http.StatusNotFound, notifiers[0].send(t, "user-123", http.MethodPost, "/api/orders", mugs).Status)

	// A lock on the order holds order-process between its two refreshes.
	lock, err := parts.SQL.BeginTx(ctx, nil)
	require.NoError(t, err)
	_, err = lock.ExecContext(ctx, "SELECT FROM orders WHERE id = $1 FOR UPDATE", kept.Field("id"))
	require.NoError(t, err)
	age(kept)
	serve(t, parts, "process")
	eventually(t, func(t *assert.CollectT) { mapped(t, kept, "PROCESSING") })
	age(kept)
	require.NoError(t, lock.Rollback())
	for _, tab := range tabs {
		tab.expect(t, kept)
	}
	mapped(t, kept, "COMPLETED")

	// The other order's event reaches the dead-letter queue, as does one for no order.
	unknown := onceward.Message{ID: "unknown", Topic: "order.processed", Payload: []byte(`{"correlationId":"none","orderId":99}`)}
	require.NoError(t, broker.Publish(ctx, unknown))
	var letters []onceward.DeadLetter
	eventually(t, func(t *assert.CollectT) {
		letters, err = queue.DeadLetters(ctx, 0)
		require.NoError(t, err)
		require.Len(t, letters, 2)
	})
	letter := letters[0]
	if letter.Message.ID == unknown.ID {
		letter = letters[1]
	}
	assert.JSONEq(t, eventOf(lost), string(letter.Message.Payload))
	assert.NotContains(t, fmt.Sprint(letter.Message), "user-123")
	assert.Equal(t, 3, letter.Attempts)
	assert.Contains(t, letter.Error, key("map", lost))

	// A replay delivers it on the sockets that were open all along.
	replayed := 0
	eventually(t, func(c *assert.CollectT) { // the broker may be slow to put back what was listed
		res := notifiers[1].send(t, "operator", http.MethodPost, "/admin/replay", "")
		if res.Field("replayed") == "1" {
			replayed++
		}
		assert.Equal(c, 1, replayed, res.Body)
	})
	for _, tab := range tabs {
		tab.expect(t, lost)
	}
	mapped(t, lost, "COMPLETED")
	eventually(t, func(t *assert.CollectT) {
		left, err := queue.CountDeadLetters(ctx)
		require.NoError(t, err)
		assert.Equal(t, 1, left, "the event for no order stays")
	})

	// The first that another user hears of is their own order.
	stranger.expect(t, accept.place(t, "user-456"))
}

func TestAnOutageOfRedisLeavesNoOrderWithoutItsMapping(t *testing.T) {
	t.Parallel()
	const key = "Idempotency-Key: first"
	parts := exampletest.Real(t, topology)
	proxy := faultproxy.New(t, flagOf(parts, "-redis"))
	shop := replica{parts.Serve(t, "-jwt-secret", secret, "-redis", proxy.URL())}
	tab := shop.connect(t, "user-123")

	proxy.Refuse()
	proxy.Cut()
	refused := shop.send(t, "user-123", http.MethodPost, "/api/orders", mugs, key)
	require.Equal(t, http.StatusServiceUnavailable, refused.Status, refused.Body)
	assert.Zero(t, parts.Count(t, "orders"))

	// The retry is accepted, and the notifier has subscribed again.
	proxy.Restore()
	var placed tour.Response
	eventually(t, func(c *assert.CollectT) {
		placed = shop.send(t, "user-123", http.MethodPost, "/api/orders", mugs, key)
		assert.Equal(c, http.StatusCreated, placed.Status, placed.Body)
	})
	tab.expect(t, placed)
	assert.Equal(t, 1, parts.Count(t, "orders"))
}
