package rabbitmq_test

import (
	"context"
	"crypto/tls"
	"errors"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	wmamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func requireRejection(t *testing.T, err error) {
	t.Helper()
	require.Error(t, err)
	require.NotErrorIs(t, err, onceward.ErrUnavailable)
	require.NotErrorIs(t, err, onceward.ErrPermanent)
}

func TestWatermillReadsWhatIsPublished(t *testing.T) {
	f := setUp(t)
	queue := f.classic("#", nil)
	f.send(onceward.Message{
		ID: "1", Topic: "a", Payload: []byte("body"), Headers: map[string]string{"h": "v"},
		Origin: onceward.Origin{CorrelationID: "c", TraceParent: "p", TraceState: "s"}, CreatedAt: time.Now(),
	})
	d, ok, err := f.raw.Get(queue, true)
	require.NoError(t, err)
	require.True(t, ok)
	require.Equal(t, amqp.Persistent, d.DeliveryMode)
	msg, err := wmamqp.DefaultMarshaler{}.Unmarshal(d)
	require.NoError(t, err)
	require.Equal(t, "1", msg.UUID)
	require.Equal(t, "body", string(msg.Payload))
	require.Subset(t, map[string]string(msg.Metadata), map[string]string{"h": "v", "correlation_id": "c", "traceparent": "p", "tracestate": "s"})
}

func TestAReturnReachesItsOwnPublishThoughIDsRepeat(t *testing.T) {
	f := setUp(t)
	queue := f.classic("bound", nil)
	topics := []string{"bound", "unbound"}
	for i, err := range together(512, func(i int) error {
		return f.Publish(t.Context(), onceward.Message{ID: "same", Topic: topics[i%2]})
	}) {
		if i%2 == 0 {
			require.NoError(t, err)
			continue
		}
		require.ErrorIs(t, err, onceward.ErrNoRoute)
		requireRejection(t, err)
	}
	require.Equal(t, 256, f.depth(queue))
}

func TestANackIsARejection(t *testing.T) {
	f := setUp(t)
	f.classic("#", amqp.Table{"x-max-length": 1, "x-overflow": "reject-publish"})
	f.send(numbered(1))
	requireRejection(t, f.Publish(t.Context(), numbered(2)))
}

func TestAMessageThatClosesTheChannelFailsAlone(t *testing.T) {
	f := setUp(t)
	queue := f.classic("#", nil)
	for i, err := range together(100, func(i int) error {
		if i%25 == 0 {
			return f.PublishRefused(t.Context(), "a")
		}
		return f.Publish(t.Context(), numbered(i))
	}) {
		if i%25 == 0 {
			requireRejection(t, err)
		} else {
			require.NoError(t, err)
		}
	}
	require.GreaterOrEqual(t, f.depth(queue), 96)
	require.NoError(t, f.Publish(t.Context(), numbered(100)))
}

func TestWhatAMQPCannotCarryIsRefusedBeforeItIsSent(t *testing.T) {
	f := setUp(t)
	queue := f.classic("#", nil)
	long := strings.Repeat("x", 300)
	for want, m := range map[string]onceward.Message{
		"id is required":     {Topic: "a"},
		"topic is required":  {ID: "1"},
		"topic is 300 bytes": {ID: "1", Topic: long},
		"name is 300 bytes":  {ID: "1", Topic: "a", Headers: map[string]string{long: ""}},
		"header frame":       {ID: "1", Topic: "a", Headers: map[string]string{"h": strings.Repeat("x", 200<<10)}},
	} {
		err := f.Publish(t.Context(), m)
		require.ErrorContains(t, err, want)
		require.ErrorIs(t, err, onceward.ErrPermanent)
		require.ErrorIs(t, err, onceward.ErrInvalid)
	}
	require.Zero(t, f.depth(queue))
}

func TestAnOutageIsUnavailableAndPublishingResumes(t *testing.T) {
	for _, tc := range []struct {
		name  string
		cold  bool
		fault func(*fixture)
	}{
		{name: "down from the start", cold: true, fault: func(f *fixture) { f.proxy.Refuse() }},
		{name: "silent from the start", cold: true, fault: func(f *fixture) { f.proxy.Silence() }},
		{name: "gone down", fault: func(f *fixture) { f.proxy.Refuse() }},
		{name: "gone silent", fault: func(f *fixture) { f.proxy.Silence() }},
		{name: "a lost confirm", fault: func(f *fixture) { f.proxy.LoseReply([]byte("order.placed")) }},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, rabbitmq.Config{Timeout: time.Second})
			f.classic("#", nil)
			if !tc.cold {
				f.send(numbered(0))
			}
			tc.fault(f)
			require.ErrorIs(t, f.Publish(t.Context(), numbered(1)), onceward.ErrUnavailable)
			f.proxy.Restore()
			f.send(numbered(1))
		})
	}
}

func TestADeletedExchangeIsAnOutageAndIsDeclaredAgain(t *testing.T) {
	f := setUp(t)
	require.ErrorIs(t, f.Publish(t.Context(), numbered(1)), onceward.ErrNoRoute)
	require.NoError(t, f.raw.ExchangeDelete(f.exchange, false, false))
	require.ErrorIs(t, f.Publish(t.Context(), numbered(1)), onceward.ErrUnavailable)
	require.ErrorIs(t, f.Publish(t.Context(), numbered(1)), onceward.ErrNoRoute)
}

func TestPublishAndCloseReturnWhenTheBrokerStopsReading(t *testing.T) {
	t.Parallel()
	f := newFixture(t, rabbitmq.Config{Timeout: time.Hour})
	f.classic("#", nil)
	f.send(numbered(0))
	f.proxy.StopReading()

	big := onceward.Message{ID: "1", Topic: "a", Payload: make([]byte, 1<<20)}
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	bounded, unbounded, closed := make(chan []error), make(chan error), make(chan error)
	go func() { bounded <- together(64, func(int) error { return f.Publish(ctx, big) }) }()
	go func() { unbounded <- f.Publish(t.Context(), big) }()
	for _, err := range testdb.Receive(t, bounded) {
		require.ErrorIs(t, err, onceward.ErrUnavailable)
	}
	go func() { closed <- f.Close() }()
	require.NoError(t, testdb.Receive(t, closed))
	require.ErrorIs(t, testdb.Receive(t, unbounded), onceward.ErrUnavailable)
}

func TestBadSettingsAreRefusedWithoutThePassword(t *testing.T) {
	const good = "amqp://u:4242@127.0.0.1:1/"
	for name, tc := range map[string]struct {
		url string
		cfg rabbitmq.Config
	}{
		"no URL":                  {},
		"another scheme":          {url: "http://u:4242@127.0.0.1/"},
		"a bad escape":            {url: "amqp://u:4242%zz@127.0.0.1/"},
		"a slash in the password": {url: "amqp://u:4242/x@127.0.0.1/"},
		"a negative timeout":      {url: good, cfg: rabbitmq.Config{Timeout: -1}},
		"TLS that would go idle":  {url: good, cfg: rabbitmq.Config{TLS: &tls.Config{}}},
	} {
		_, err := rabbitmq.New(tc.url, tc.cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid, name)
		require.NotContains(t, err.Error(), "4242", name)
	}
}

func TestARefusedLoginIsAnOutageThatHidesThePassword(t *testing.T) {
	f := setUp(t)
	u, err := url.Parse(f.proxy.URL())
	require.NoError(t, err)
	u.User = url.UserPassword(u.User.Username(), "mistyped")
	err = f.open(u.String(), rabbitmq.Config{}).Publish(t.Context(), numbered(1))
	require.ErrorIs(t, err, onceward.ErrUnavailable)
	require.NotContains(t, err.Error(), "mistyped")
}

func BenchmarkPublish(b *testing.B) {
	f := newFixture(b, rabbitmq.Config{})
	f.classic("#", nil)
	direct := f.open(testenv.AMQP(b), rabbitmq.Config{})
	m := onceward.Message{ID: "01JFKQ8Z5T3V9W2X4Y6A7B8C9D", Topic: "order.placed", Payload: make([]byte, 256), CreatedAt: time.Now()}
	require.NoError(b, direct.Publish(b.Context(), m))
	var sent atomic.Int64
	b.ReportAllocs()
	b.ResetTimer()
	require.NoError(b, errors.Join(together(512, func(int) (err error) {
		for err == nil && sent.Add(1) <= int64(b.N) {
			err = direct.Publish(b.Context(), m)
		}
		return err
	})...))
	b.StopTimer()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msg/s")
}
