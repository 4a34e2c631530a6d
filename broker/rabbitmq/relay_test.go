package rabbitmq_test

import (
	"context"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func TestARelayDeliversEverythingInOrderThroughAnOutage(t *testing.T) {
	f := setUp(t)
	q, _ := f.queue()
	var relayed testdb.Recorder
	db := testdb.New(t, testdb.SQLite).Reopen(t, store.Config{Observer: &relayed})
	const n, keys = 100, 10
	msgs := make([]onceward.Message, n)
	for i := range msgs {
		msgs[i] = numbered(i)
		msgs[i].Key = strconv.Itoa(i % keys)
	}
	msgs[n/2].Payload = []byte("tripwire")
	require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(db.Store).Enqueue(ctx, tx, msgs...)
	}))

	// With one attempt, an outage that cost any would park a message.
	relay, err := outbox.NewRelay(db.Store, f.Broker, outbox.RelayConfig{MaxAttempts: 1, Backoff: quick})
	require.NoError(t, err)
	f.proxy.Refuse()
	lost := f.proxy.LoseReply([]byte("tripwire"))
	testdb.Start(t, relay.Run)
	relayed.Await(t, 3, onceward.OpPublish, onceward.OutcomeDeferred)
	f.proxy.Restore()
	testdb.Receive(t, lost)
	relayed.Await(t, n, onceward.OpPublish, onceward.OutcomeDone)

	got := make(chan onceward.Message, 10*n)
	f.consume(q, rabbitmq.ConsumerConfig{Concurrency: 1}, func(_ context.Context, m onceward.Message) error {
		got <- m
		return nil
	})
	for seen := map[int]bool{}; len(seen) < n; {
		i, err := strconv.Atoi(testdb.Receive(t, got).ID)
		require.NoError(t, err)
		require.True(t, i < keys || seen[i-keys], "%d overtook %d", i, i-keys)
		seen[i] = true
	}
}
