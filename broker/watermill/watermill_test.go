package watermill_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/gochannel"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/watermill"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

var (
	errBoom = errors.New("boom")
	quiet   = slog.New(slog.DiscardHandler)
	order   = onceward.Message{ID: "1", Topic: "order.placed"}
)

type publisherFunc func(*message.Message) error

func (f publisherFunc) Publish(_ string, msgs ...*message.Message) error { return f(msgs[0]) }
func (publisherFunc) Close() error                                       { return nil }

func TestAMessageCrossesARouterUnchanged(t *testing.T) {
	sent := onceward.Message{
		ID: "1", Topic: "order.placed", Key: "k", Payload: []byte{0, 0xff},
		Headers:   map[string]string{"plain": "a", "correlation_id": "mine", "binary": "\xff"},
		Origin:    onceward.Origin{CorrelationID: "c", CausationID: "0", TraceParent: "p", TraceState: "s"},
		CreatedAt: time.Unix(1, 2).UTC(),
	}
	pubSub := gochannel.NewGoChannel(gochannel.Config{Persistent: true}, nil)
	publisher, err := watermill.NewPublisher(pubSub, watermill.PublisherConfig{Topic: func(onceward.Message) string { return "all" }})
	require.NoError(t, err)
	require.NoError(t, publisher.Publish(t.Context(), sent))

	var seen testdb.Recorder
	handle, err := watermill.NewHandler(func(ctx context.Context, m onceward.Message) error {
		assert.Equal(t, sent, m)
		assert.Equal(t, onceward.Origin{CorrelationID: "c", CausationID: "1", TraceParent: "p", TraceState: "s"}, onceward.OriginFrom(ctx))
		return nil
	}, watermill.HandlerConfig{Observer: &seen})
	require.NoError(t, err)
	router := message.NewDefaultRouter(nil)
	router.AddConsumerHandler("billing", "all", pubSub, handle)
	testdb.Start(t, router.Run)
	require.Equal(t, "billing", seen.Await(t, 1, onceward.OpReceive, onceward.OutcomeDone)[0].Name)
}

func TestAPublishersErrorIsUnavailableUnlessClassified(t *testing.T) {
	for _, tc := range []struct {
		name                   string
		classify               func(error) error
		unavailable, permanent bool
	}{
		{name: "by default", unavailable: true},
		{name: "as a rejection", classify: func(err error) error { return err }},
		{name: "as permanent", classify: onceward.Permanent, permanent: true},
		{name: "never as a success", classify: func(error) error { return nil }, unavailable: true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			p, err := watermill.NewPublisher(publisherFunc(func(*message.Message) error { return errBoom }), watermill.PublisherConfig{Classify: tc.classify})
			require.NoError(t, err)
			err = p.Publish(t.Context(), order)
			require.ErrorIs(t, err, errBoom)
			require.Equal(t, tc.unavailable, errors.Is(err, onceward.ErrUnavailable))
			require.Equal(t, tc.permanent, errors.Is(err, onceward.ErrPermanent))
		})
	}
}

func TestPublishReturnsWhenThePublisherHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		p, err := watermill.NewPublisher(publisherFunc(func(*message.Message) error { <-release; return nil }), watermill.PublisherConfig{})
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, p.Publish(ctx, order), onceward.ErrUnavailable)
	})
}

func TestAHandlersErrorSetsTheWaitAndTheFate(t *testing.T) {
	const forever = 1000
	for _, tc := range []struct {
		name             string
		fail             func() error
		failures         int
		noPark, noID     bool
		calls, parkedAt  int
		atLeast, timeout time.Duration
		want             error
	}{
		{name: "RetryAfter waits and costs no attempt", fail: func() error { return onceward.RetryAfter(time.Minute, errBoom) }, failures: 5, calls: 6, atLeast: 5 * time.Minute},
		{name: "Unavailable costs no attempt", fail: func() error { return onceward.Unavailable(errBoom) }, failures: 5, calls: 6, atLeast: 4 * time.Second},
		{name: "plain errors back off, then park", fail: func() error { return errBoom }, failures: forever, calls: 3, parkedAt: 3, atLeast: 2 * time.Second},
		{name: "a panic is an attempt", fail: func() error { panic("boom") }, failures: forever, calls: 3, parkedAt: 3},
		{name: "Permanent parks at once", fail: func() error { return onceward.Permanent(errBoom) }, failures: forever, calls: 1, parkedAt: 1},
		{name: "a message with no id is parked unhandled", noID: true, parkedAt: 1},
		{name: "with nowhere to park the nack is slow", fail: func() error { return onceward.Permanent(errBoom) }, failures: forever, noPark: true, calls: 1, atLeast: 800 * time.Millisecond, want: onceward.ErrPermanent},
		{name: "a shutdown never parks", fail: func() error { time.Sleep(time.Minute); return onceward.Permanent(errBoom) }, failures: forever, calls: 1, timeout: time.Second, want: context.DeadlineExceeded},
	} {
		t.Run(tc.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var calls, parkedAt int
				cfg := watermill.HandlerConfig{MaxAttempts: 3, Logger: quiet}
				if !tc.noPark {
					cfg.Park = func(_ context.Context, l onceward.DeadLetter) error { parkedAt = l.Attempts; return nil }
				}
				handle, err := watermill.NewHandler(func(context.Context, onceward.Message) error {
					if calls++; calls <= tc.failures {
						return tc.fail()
					}
					return nil
				}, cfg)
				require.NoError(t, err)
				ctx, cancel := context.WithTimeout(t.Context(), cmp.Or(tc.timeout, time.Hour))
				defer cancel()
				msg := message.NewMessageWithContext(ctx, "1", nil)
				if tc.noID {
					msg.UUID = ""
				}
				start := time.Now()
				require.ErrorIs(t, handle(msg), tc.want)
				require.Equal(t, tc.calls, calls)
				require.Equal(t, tc.parkedAt, parkedAt)
				require.GreaterOrEqual(t, time.Since(start), tc.atLeast)
			})
		})
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	_, err := watermill.NewPublisher(nil, watermill.PublisherConfig{})
	require.ErrorIs(t, err, onceward.ErrInvalid)
	_, err = watermill.NewHandler(nil, watermill.HandlerConfig{})
	require.ErrorIs(t, err, onceward.ErrInvalid)
	_, err = watermill.NewHandler(new(onceward.Router).Publish, watermill.HandlerConfig{MaxAttempts: -1})
	require.ErrorContains(t, err, "MaxAttempts")
}
