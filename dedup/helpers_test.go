package dedup_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/store"
)

var (
	errBoom = errors.New("boom")
	quiet   = slog.New(slog.DiscardHandler)

	// atOnce makes every retry due by the time it can be delivered.
	atOnce = onceward.Backoff{Initial: time.Nanosecond, Max: time.Nanosecond}
)

func message(id string) onceward.Message {
	return onceward.Message{ID: id, Topic: "order.placed", Payload: []byte(id)}
}

// patient gives cfg a lease that no stall outlasts, unless it has one.
func patient(cfg dedup.Config) dedup.Config {
	cfg.LeaseTime = cmp.Or(cfg.LeaseTime, testdb.Patience)
	return cfg
}

// form is one kind of consumer on one store.
type form struct {
	consumer func(group string, h onceward.Handler, cfg dedup.Config) *dedup.Consumer
	letters  *dedup.DeadLetters
	events   *testdb.Recorder
}

type maker func(*testdb.DB, string, onceward.Handler, dedup.Config) (*dedup.Consumer, error)

var sqlForms = map[string]maker{
	"single": func(db *testdb.DB, group string, h onceward.Handler, cfg dedup.Config) (*dedup.Consumer, error) {
		return dedup.NewConsumer(db.Store, group, func(ctx context.Context, _ testdb.Tx, m onceward.Message) error { return h(ctx, m) }, cfg)
	},
	"batch": func(db *testdb.DB, group string, h onceward.Handler, cfg dedup.Config) (*dedup.Consumer, error) {
		return dedup.NewBatchConsumer(db.Store, group, func(ctx context.Context, _ testdb.Tx, batch []onceward.Message) error {
			for _, m := range batch {
				if err := h(ctx, m); err != nil {
					return err
				}
			}
			return nil
		}, cfg)
	},
	"leased": func(db *testdb.DB, group string, h onceward.Handler, cfg dedup.Config) (*dedup.Consumer, error) {
		leases, err := dedup.NewLeaseStore(db.Store)
		if err != nil {
			return nil, err
		}
		return dedup.NewLeasedConsumer(leases, group, h, cfg)
	},
}

// sqlForm's dead letters go through another pool, as an operator's would.
func sqlForm(t *testing.T, operator *testdb.DB, url string, build maker) form {
	events := &testdb.Recorder{}
	db := operator.Via(t, url, store.Config{Observer: events, Logger: quiet})
	return form{func(group string, h onceward.Handler, cfg dedup.Config) *dedup.Consumer {
		c, err := build(db, group, h, patient(cfg))
		require.NoError(t, err)
		return c
	}, dedup.NewDeadLetters(operator.Store), events}
}

func redisForm(t *testing.T, url, prefix string) form {
	return clientForm(t, testredis.Client(t, url), prefix)
}

func clientForm(t *testing.T, client redis.UniversalClient, prefix string) form {
	t.Cleanup(func() {
		ctx := context.Background()
		keys, _ := testredis.Keys(ctx, client, prefix)
		for _, key := range keys {
			client.Del(ctx, key)
		}
		require.NoError(t, client.Close())
	})
	events := &testdb.Recorder{}
	leases, err := redisstore.New(client, redisstore.Config{Prefix: prefix, Observer: events, Logger: quiet})
	require.NoError(t, err)
	return form{func(group string, h onceward.Handler, cfg dedup.Config) *dedup.Consumer {
		c, err := dedup.NewLeasedConsumer(leases, group, h, patient(cfg))
		require.NoError(t, err)
		return c
	}, leases.DeadLetters(), events}
}

// promise is a behaviour of every form. It keeps to the group it is given.
type promise struct {
	name string
	test func(t *testing.T, f form, group string)
}

// eachForm checks the promises on every kind of consumer and every store.
func eachForm(t *testing.T, promises []promise) {
	t.Parallel()
	check := func(t *testing.T, f form) {
		for _, p := range promises {
			t.Run(p.name, func(t *testing.T) { p.test(t, f, p.name) })
		}
	}
	for name, build := range sqlForms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) { check(t, sqlForm(t, db, db.URL, build)) })
		})
	}
	testredis.Each(t, func(t *testing.T, url string) { check(t, redisForm(t, url, testenv.Name(t))) })
	t.Run("miniredis", func(t *testing.T) {
		t.Parallel()
		check(t, redisForm(t, "redis://"+miniredis.RunT(t).Addr(), ""))
	})
}

// script is a handler that returns its errors in turn, and then nil.
type script struct {
	errs  []error
	calls atomic.Int64
}

func returning(errs ...error) *script { return &script{errs: errs} }

func (s *script) handle(context.Context, onceward.Message) error {
	if n := int(s.calls.Add(1)); n <= len(s.errs) {
		return s.errs[n-1]
	}
	return nil
}

func (s *script) count() int { return int(s.calls.Load()) }

// deliver acts as a transport: it delivers m until the consumer takes it.
func deliver(ctx context.Context, c *dedup.Consumer, m onceward.Message) error {
	for giveUp := time.Now().Add(testdb.Patience); ; {
		err := c.Handle(ctx, m)
		retry, ok := errors.AsType[*onceward.RetryError](err)
		if !ok || ctx.Err() != nil || time.Now().After(giveUp) {
			return err
		}
		time.Sleep(retry.Delay)
	}
}

func retryDelay(t *testing.T, err error) time.Duration {
	t.Helper()
	var retry *onceward.RetryError
	require.ErrorAs(t, err, &retry)
	return retry.Delay
}

func (f form) parked(t *testing.T, group string) []onceward.DeadLetter {
	t.Helper()
	letters, next, err := f.letters.List(t.Context(), group, onceward.Page{})
	require.NoError(t, err)
	require.Empty(t, next)
	return letters
}

// await waits until n of a group's deliveries have had an outcome.
func (f form) await(t *testing.T, group string, n int, outcome onceward.Outcome) {
	t.Helper()
	for want := 0; ; {
		events, seen := f.events.Await(t, want, onceward.OpConsume, outcome), 0
		for _, e := range events {
			if e.Name == group {
				seen++
			}
		}
		if seen >= n {
			return
		}
		want = len(events) + 1
	}
}

func inBackground(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return done
}

// withEffects adds a table with no key, so that a repeated effect shows.
func withEffects(t testing.TB, db *testdb.DB) { db.Exec(t, `CREATE TABLE {effects} (id text)`) }

func effect(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
	return tx.Exec(ctx, `INSERT INTO {effects} VALUES ($1)`, m.ID)
}

func effects(t testing.TB, db *testdb.DB) []string {
	return testdb.Column[string](t, db, `SELECT id FROM {effects} ORDER BY id`)
}
