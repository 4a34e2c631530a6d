package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var (
	errRejected = errors.New("rejected")
	quickly     = onceward.Backoff{Initial: time.Millisecond, Max: 5 * time.Millisecond}
	quiet       = store.Config{Logger: slog.New(slog.DiscardHandler)}
)

// sink is a destination that records what it accepts.
type sink struct {
	// decide, if set, may refuse or delay a message.
	decide onceward.Handler

	mu       sync.Mutex
	accepted []onceward.Message
	arrived  chan struct{}
}

func newSink(decide onceward.Handler) *sink {
	return &sink{decide: decide, arrived: make(chan struct{}, 1)}
}

func (s *sink) Publish(ctx context.Context, m onceward.Message) error {
	if s.decide != nil {
		if err := s.decide(ctx, m); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accepted = append(s.accepted, m)
	select {
	case s.arrived <- struct{}{}:
	default:
	}
	return nil
}

// await returns everything accepted, once that is at least n messages.
func (s *sink) await(t testing.TB, n int) []onceward.Message {
	t.Helper()
	for {
		s.mu.Lock()
		accepted := s.accepted
		s.mu.Unlock()
		if len(accepted) >= n {
			return accepted
		}
		testdb.Receive(t, s.arrived)
	}
}

func idsOf(msgs []onceward.Message) []string {
	ids := make([]string, len(msgs))
	for i, m := range msgs {
		ids[i] = m.ID
	}
	return ids
}

// firstByKey returns each key's ids in the order in which they first appear.
func firstByKey(msgs []onceward.Message) map[string][]string {
	byKey, seen := map[string][]string{}, map[string]bool{}
	for _, m := range msgs {
		if !seen[m.ID] {
			seen[m.ID], byKey[m.Key] = true, append(byKey[m.Key], m.ID)
		}
	}
	return byKey
}

func message(id, key string) onceward.Message {
	return onceward.Message{ID: id, Topic: "test", Key: key}
}

// spread returns n messages that take the keys in turn.
func spread(prefix string, n, keys int) []onceward.Message {
	msgs := make([]onceward.Message, n)
	for i := range msgs {
		msgs[i] = message(fmt.Sprint(prefix, i), fmt.Sprint(prefix, "-key", i%keys))
	}
	return msgs
}

func enqueue(t testing.TB, db *testdb.DB, msgs ...onceward.Message) {
	t.Helper()
	require.NoError(t, db.Store.InTx(context.Background(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(db.Store).Enqueue(ctx, tx, msgs...)
	}))
}

func startRelay(t testing.TB, db *testdb.DB, to onceward.Publisher, cfg outbox.RelayConfig) (stop func()) {
	t.Helper()
	relay, err := outbox.NewRelay(db.Store, to, cfg)
	require.NoError(t, err)
	return testdb.Start(t, relay.Run)
}

// startRelays starts n relays, as n processes would, and waits until each has a share.
func startRelays(t testing.TB, db *testdb.DB, n int, to onceward.Publisher, cfg outbox.RelayConfig) {
	t.Helper()
	for range n {
		startRelay(t, db.Reopen(t, quiet), to, cfg)
	}
	db.AwaitInt(t, n, `SELECT count(*) FROM {outbox_relays} WHERE shards <> 0`)
}

func awaitEmpty(t testing.TB, db *testdb.DB) {
	t.Helper()
	db.AwaitInt(t, 0, `SELECT (SELECT count(*) FROM {outbox}) + (SELECT count(*) FROM {outbox_held})`)
}

func awaitParked(t testing.TB, db *testdb.DB, n int) {
	t.Helper()
	db.AwaitInt(t, n, `SELECT count(*) FROM {outbox_held} WHERE state = 'parked'`)
}

// scenario is a promise, and a test of it on one store.
type scenario struct {
	name string
	on   func(*testing.T, func(*testing.T, *testdb.DB)) // by default testdb.Each
	test func(*testing.T, *testdb.DB)
}

func runScenarios(t *testing.T, scenarios []scenario) {
	t.Helper()
	t.Parallel()
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			if s.on == nil {
				s.on = testdb.Each
			}
			s.on(t, s.test)
		})
	}
}

// warnings receives the first records that a store logs at Warn or above.
type warnings chan string

func (w warnings) config() store.Config {
	return store.Config{Logger: slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelWarn}))}
}

func (w warnings) Write(p []byte) (int, error) {
	select {
	case w <- string(p):
	default:
	}
	return len(p), nil
}
