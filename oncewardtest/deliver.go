package oncewardtest

import (
	"context"
	"fmt"
	"testing"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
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

// One statement, so that a row on its way between the tables is seen in one of them.
const undeliveredSQL = `SELECT ` + columns + `, 'waiting', '' FROM {outbox}
	UNION ALL SELECT ` + columns + `, state, error FROM {outbox_held} WHERE state <> 'delayed' OR due_at <= {now}
	ORDER BY seq`

// AwaitDelivered waits until a running relay has delivered every message that
// is due. Behind a [onceward.Router] the handlers have then finished, also with
// the messages that they enqueued themselves. A message that a consumer parks
// counts as delivered. One that the relay parks fails the test at once.
//
// It does not wait for what a saga worker has yet to enqueue: see [AwaitEnqueued].
func AwaitDelivered[Tx any](t testing.TB, db *store.DB[Tx]) {
	t.Helper()
	core := coreOf(t, db)
	var left []string
	var parked bool
	eventually(t, func() bool {
		t.Helper()
		left = nil
		must(t, "read the outbox", query(core, undeliveredSQL, func(row storage.Row) error {
			var state, cause string
			m, err := scan(row, &state, &cause)
			if parked = parked || state == "parked"; cause != "" {
				state += fmt.Sprintf(": %#q", cause)
			}
			left = append(left, fmt.Sprintf("%s (%s)", m.describe(), state))
			return err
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
