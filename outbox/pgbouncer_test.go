package outbox_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
)

// These backends fail a test that leaves a server connection listening.
func TestARelayBehindPgBouncerDeliversWithoutListening(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		got := newSink(nil)
		startRelays(t, db, 1, got, outbox.RelayConfig{})
		// The writer has a pool of its own, so no wake reaches the relay.
		want := []string{"a", "b", "c"}
		for _, id := range want {
			enqueue(t, db, message(id, "k"))
			awaitEmpty(t, db)
		}
		assert.Equal(t, want, firstByKey(got.await(t, len(want)))["k"])
	}, testdb.PgxBouncer, testdb.SQLBouncer)
}
