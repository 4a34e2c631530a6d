package oncewardtest

import (
	"cmp"
	"context"
	"fmt"
	"testing"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/store"
)

// Twice returns a handler that delivers every message to h again as soon as h
// has accepted it, as a relay or a broker may after a crash. An error from
// either call is returned. The result is also a publisher:
//
//	outbox.NewRelay(db, oncewardtest.Twice(router.Publish), outbox.RelayConfig{})
func Twice(h onceward.Handler) onceward.Handler {
	return func(ctx context.Context, m onceward.Message) error {
		if err := h(ctx, m); err != nil {
			return err
		}
		return h(ctx, m)
	}
}

// AwaitDelivered waits until a running relay has delivered every message that
// is due. Behind a [onceward.Router] the handlers have then finished, also with
// the messages that they enqueued themselves. A message that a consumer parks
// counts as delivered. One that the relay parks fails the test at once.
//
// It does not wait for what a saga worker has yet to enqueue: see [AwaitEnqueued]
// and [AwaitWaiting].
func AwaitDelivered[Tx any](t testing.TB, db *store.DB[Tx]) {
	t.Helper()
	table := outboxdb.New(coreOf(t, db))
	var left []string
	var parked bool
	eventually(t, func() bool {
		t.Helper()
		left = nil
		ctx, cancel := patient()
		defer cancel()
		must(t, "read the outbox", table.ReadUndelivered(ctx, func(r outboxdb.Row, cause string) {
			state := cmp.Or(string(r.State), "waiting")
			if parked = parked || r.State == outboxdb.Parked; cause != "" {
				state += fmt.Sprintf(": %#q", cause)
			}
			left = append(left, fmt.Sprintf("%s (%s)", Message{Message: r.Message}.describe(), state))
		}))
		return parked || len(left) == 0
	})
	switch {
	case parked:
		t.Fatalf("oncewardtest: the relay parked a message\nundelivered:%s", list(left))
	case len(left) > 0:
		t.Fatalf("oncewardtest: gave up waiting for the outbox to empty: is a relay running?\nundelivered:%s", list(left))
	}
}
