package rabbitmq_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestARetryGoesAroundADelayQueueThatIsSilent(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	f, conn := newFixture(t, rabbitmq.Config{Timeout: timeout}), dialDirectly(t)
	q, name := f.queue()
	t.Cleanup(func() { f.delete(name+".retry.150ms", name+".retry.200ms", name+".retry.300ms") })
	detoured := func() bool {
		ch, err := conn.Channel()
		require.NoError(t, err)
		defer ch.Close()
		_, err = ch.QueueDeclarePassive(name+".retry.150ms", true, false, false, false, nil)
		return err == nil
	}

	// Each message fails once. The first one's retry makes the usual delay queue.
	var tried sync.Map
	handled := make(chan string, 1000)
	f.consume(q, rabbitmq.ConsumerConfig{Backoff: quick}, func(_ context.Context, m onceward.Message) error {
		if _, again := tried.LoadOrStore(m.ID, true); again {
			handled <- m.ID
			return nil
		}
		if m.ID != "0" {
			f.proxy.Silence()
			time.AfterFunc(timeout*3/2, f.proxy.Restore)
		}
		return errBoom
	})
	// The consumer gives no sign of a time-out, so a silence may end before it has
	// had one, or after a second. Then another message tries.
	for i, began := 0, time.Now(); i < 2 || !detoured(); i++ {
		require.Less(t, time.Since(began), 2*testdb.Patience, "no retry took the next longer delay")
		m := numbered(i)
		f.send(m)
		f.await(i+1, onceward.OutcomeFailed)
		for id := ""; id != m.ID; {
			id = testdb.Receive(t, handled)
		}
	}
}
