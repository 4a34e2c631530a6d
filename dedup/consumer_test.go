package dedup_test

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestConsumer(t *testing.T) {
	m := message("m1")
	eachForm(t, []promise{
		{"each group runs a message once", func(t *testing.T, f form, group string) {
			for _, group := range []string{group, group + " {too}"} {
				h := returning()
				for range 3 {
					require.NoError(t, f.consumer(group, h.handle, dedup.Config{}).Handle(t.Context(), m))
				}
				require.Equal(t, 1, h.count())
				f.await(t, group, 1, onceward.OutcomeDone)
				f.await(t, group, 2, onceward.OutcomeDuplicate)
			}
		}},
		{"the handler runs as caused by the message", func(t *testing.T, f form, group string) {
			var got onceward.Origin
			c := f.consumer(group, func(ctx context.Context, _ onceward.Message) error {
				got = onceward.OriginFrom(ctx)
				return nil
			}, dedup.Config{})
			require.NoError(t, c.Handle(t.Context(), onceward.Message{ID: "m1", Origin: onceward.Origin{CorrelationID: "request"}}))
			require.Equal(t, onceward.Origin{CorrelationID: "request", CausationID: "m1"}, got)
		}},
		{"attempts outlive the consumer and the last one parks", func(t *testing.T, f form, group string) {
			h := returning(errBoom, errBoom, errBoom)
			fresh := func() *dedup.Consumer {
				return f.consumer(group, h.handle, dedup.Config{MaxAttempts: 3, Backoff: atOnce})
			}
			for h.count() < 2 {
				retryDelay(t, fresh().Handle(t.Context(), m))
			}
			require.NoError(t, deliver(t.Context(), fresh(), m))
			require.NoError(t, fresh().Handle(t.Context(), m))
			require.Equal(t, 3, h.count())
			letter, err := f.letters.Get(t.Context(), group, m.ID)
			require.NoError(t, err)
			require.Equal(t, 3, letter.Attempts)
			require.Equal(t, "boom", letter.Error)
		}},
		{"an early copy neither runs nor spends an attempt", func(t *testing.T, f form, group string) {
			h := returning(errBoom, errBoom)
			c := f.consumer(group, h.handle, dedup.Config{MaxAttempts: 2, Backoff: onceward.Backoff{Initial: time.Hour}})
			require.ErrorIs(t, c.Handle(t.Context(), m), errBoom)
			for range 3 {
				require.Greater(t, retryDelay(t, c.Handle(t.Context(), m)), 30*time.Minute)
			}
			require.Equal(t, 1, h.count())
			require.Empty(t, f.parked(t, group))
		}},
		{"a panic is a failed attempt", func(t *testing.T, f form, group string) {
			c := f.consumer(group, func(context.Context, onceward.Message) error { panic("oh\x00no") }, dedup.Config{MaxAttempts: 2, Backoff: atOnce})
			require.NoError(t, deliver(t.Context(), c, m))
			letter := f.parked(t, group)[0]
			require.Equal(t, 2, letter.Attempts)
			require.Contains(t, letter.Error, "panic: oh")
		}},
		{"Unavailable and RetryAfter spend no attempt", func(t *testing.T, f form, group string) {
			h := returning(onceward.RetryAfter(time.Hour, errBoom), onceward.Unavailable(errBoom))
			c := f.consumer(group, h.handle, dedup.Config{MaxAttempts: 1})
			require.Equal(t, time.Hour, retryDelay(t, c.Handle(t.Context(), m)))
			require.ErrorIs(t, c.Handle(t.Context(), m), onceward.ErrUnavailable)
			require.NoError(t, c.Handle(t.Context(), m))
			require.Equal(t, 3, h.count())
			require.Empty(t, f.parked(t, group))
		}},
		{"shutdown in mid-handler never parks", func(t *testing.T, f form, group string) {
			ctx, cancel := context.WithCancel(t.Context())
			c := f.consumer(group, func(context.Context, onceward.Message) error {
				cancel()
				return errBoom
			}, dedup.Config{MaxAttempts: 1})
			retryDelay(t, c.Handle(ctx, m))
			h := returning()
			require.NoError(t, deliver(t.Context(), f.consumer(group, h.handle, dedup.Config{}), m))
			require.Equal(t, 1, h.count())
		}},
		{"a handler that always outruns the deadline is parked", func(t *testing.T, f form, group string) {
			c := f.consumer(group, func(ctx context.Context, _ onceward.Message) error {
				return onceward.Unavailable(testdb.Outrun(ctx)) // as the outbox reports it
			}, dedup.Config{MaxAttempts: 1})
			require.NoError(t, c.Handle(testdb.Expiring(t.Context()), m))
			require.Contains(t, f.parked(t, group)[0].Error, "ran out of time")
		}},
		{"of many copies at once another runs only if the first failed", func(t *testing.T, f form, group string) {
			h := returning(errBoom)
			var done []<-chan error
			for range 6 {
				c := f.consumer(group, h.handle, dedup.Config{Backoff: atOnce, LeaseTime: time.Minute})
				done = append(done, inBackground(func() error { return deliver(t.Context(), c, m) }))
			}
			for _, d := range done {
				require.NoError(t, testdb.Receive(t, d))
			}
			require.Equal(t, 2, h.count())
		}},
		{"a call that finds no slot in time is put off", func(t *testing.T, f form, group string) {
			var calls atomic.Int64
			entered, leave := make(chan struct{}), make(chan struct{})
			c := f.consumer(group, func(context.Context, onceward.Message) error {
				if calls.Add(1) == 1 {
					close(entered)
					<-leave
				}
				return nil
			}, dedup.Config{Concurrency: 1})
			first := inBackground(func() error { return c.Handle(t.Context(), m) })
			testdb.Receive(t, entered)
			release := sync.OnceFunc(func() { close(leave) })
			defer release()
			testdb.Repeat(t, "it is told that the consumer is busy before its deadline", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
				defer cancel()
				err := c.Handle(ctx, message("m2"))
				retryDelay(t, err)
				return strings.Contains(err.Error(), "busy")
			})
			release()
			require.NoError(t, testdb.Receive(t, first))
			require.EqualValues(t, 1, calls.Load())
		}},
	})
}

func TestBadSettingsAreRefused(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	for want, cfg := range map[string]dedup.Config{
		"MaxAttempts": {MaxAttempts: -1}, "Retention": {Retention: -1}, "Concurrency": {Concurrency: -1},
		"BatchSize": {BatchSize: -1}, "LeaseTime": {LeaseTime: 1}, "ReplayTimeout": {ReplayTimeout: -1},
		"Backoff": {Backoff: onceward.Backoff{Initial: 2, Max: 1}},
	} {
		_, err := dedup.NewConsumer(db.Store, "g", effect, cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, want)
	}
	_, err := dedup.NewConsumer(db.Store, "", effect, dedup.Config{})
	require.ErrorContains(t, err, "group is required")
	_, err = dedup.NewConsumer(db.Store, "g", nil, dedup.Config{})
	require.ErrorContains(t, err, "handler is nil")
	_, err = dedup.NewLeasedConsumer(&dedup.LeaseStore{}, "g", returning().handle, dedup.Config{})
	require.ErrorIs(t, err, onceward.ErrInvalid)
}
