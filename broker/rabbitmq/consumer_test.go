package rabbitmq_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestAMessageIsUnchangedByRetryDeathAndReplay(t *testing.T) {
	f := setUp(t)
	q, name := f.queue()
	other := f.classic("#", nil)
	sent := onceward.Message{
		ID: strings.Repeat("i", 300), Topic: "order.placed", Key: "k", Payload: []byte{0, 0xff},
		Headers: map[string]string{
			"plain": "é", "binary": "\xff\x00", "empty": "", "CC": other, "x-death": "mine", "traceparent": "mine",
			"_watermill_message_uuid": "mine", "onceward_attempts": "99", "onceward_" + strings.Repeat("n", 246): "long",
		},
		Origin:    onceward.Origin{CorrelationID: "c", CausationID: "0", TraceParent: "p", TraceState: "s"},
		CreatedAt: time.Unix(1, 2).UTC(),
	}
	f.send(sent)
	var calls atomic.Int32
	f.consume(q, rabbitmq.ConsumerConfig{MaxAttempts: 2, Backoff: quick}, func(ctx context.Context, m onceward.Message) error {
		assert.Equal(t, sent, m)
		assert.Equal(t, onceward.Origin{CorrelationID: "c", CausationID: sent.ID, TraceParent: "p", TraceState: "s"}, onceward.OriginFrom(ctx))
		if calls.Add(1) <= 3 { // the third shows that a replay resets the attempts
			return errBoom
		}
		return nil
	})
	require.Equal(t, name, f.await(1, onceward.OutcomeParked)[0].Name)
	letters, err := q.DeadLetters(t.Context(), 0)
	require.NoError(t, err)
	require.Len(t, letters, 1)
	require.NotZero(t, letters[0].ParkedAt)
	require.Equal(t, onceward.DeadLetter{Message: sent, Group: name, Attempts: 2, Error: "boom", ParkedAt: letters[0].ParkedAt}, letters[0])

	require.NoError(t, q.Replay(t.Context(), sent.ID))
	f.await(1, onceward.OutcomeDone)
	require.Equal(t, 1, f.depth(other), "retries and replays reach no other queue")
}

func TestAHandlersErrorDecidesTheFate(t *testing.T) {
	for _, tc := range []struct {
		name                         string
		fail                         func() error
		maxAttempts, failures, calls int
		want                         onceward.Outcome
	}{
		{"25 failures drop nothing", func() error { return errBoom }, 30, 25, 26, onceward.OutcomeDone},
		{"a panic is an attempt", func() error { panic("boom") }, 2, 9, 2, onceward.OutcomeParked},
		{"Permanent parks at once", func() error { return onceward.Permanent(errBoom) }, 5, 9, 1, onceward.OutcomeParked},
		{"RetryAfter costs no attempt", func() error { return onceward.RetryAfter(0, errBoom) }, 1, 3, 4, onceward.OutcomeDone},
		{"Unavailable costs no attempt", func() error { return onceward.Unavailable(errBoom) }, 1, 3, 4, onceward.OutcomeDone},
	} {
		t.Run(tc.name, func(t *testing.T) {
			f := setUp(t)
			q, name := f.queue()
			f.send(numbered(1))
			var calls atomic.Int32
			stop := f.consume(q, rabbitmq.ConsumerConfig{MaxAttempts: tc.maxAttempts, Backoff: quick}, func(context.Context, onceward.Message) error {
				if int(calls.Add(1)) <= tc.failures {
					return tc.fail()
				}
				return nil
			})
			f.await(1, tc.want)
			stop()
			require.EqualValues(t, tc.calls, calls.Load())
			require.Zero(t, f.depth(name))
			dead, err := q.CountDeadLetters(t.Context())
			require.NoError(t, err)
			require.Equal(t, tc.want == onceward.OutcomeParked, dead == 1)
		})
	}
}

func TestARetryIsNeitherEarlyNorBehindALongerOne(t *testing.T) {
	f := setUp(t)
	q, _ := f.queue()
	const delay = 450 * time.Millisecond
	f.send(numbered(1))
	f.send(numbered(2))
	var failedAt atomic.Pointer[time.Time]
	f.consume(q, rabbitmq.ConsumerConfig{Concurrency: 1}, func(_ context.Context, m onceward.Message) error {
		if m.ID == "1" {
			return onceward.RetryAfter(time.Hour, errBoom)
		}
		if failedAt.CompareAndSwap(nil, new(time.Now())) {
			return onceward.RetryAfter(delay, errBoom)
		}
		assert.GreaterOrEqual(t, time.Since(*failedAt.Load()), delay)
		return nil
	})
	f.await(1, onceward.OutcomeDone)
}

func TestDelaysRoundUpByAtMostAHalf(t *testing.T) {
	for d := 100 * time.Millisecond; d < 30*24*time.Hour; d += d / 50 {
		require.GreaterOrEqual(t, rabbitmq.RoundDelay(d), d)
		require.LessOrEqual(t, rabbitmq.RoundDelay(d), d+d/2)
	}
	require.Less(t, rabbitmq.RoundDelay(math.MaxInt64).Milliseconds(), int64(math.MaxUint32))
}

func TestAnotherProgramsMessagesAreHandledOrParked(t *testing.T) {
	f := setUp(t)
	q, name := f.queue()
	for _, p := range []amqp.Publishing{
		{MessageId: "amqp", CorrelationId: "c", Headers: amqp.Table{"n": int32(7), "t": amqp.Table{"a": true}}},
		{Headers: amqp.Table{"_watermill_message_uuid": "watermill", "x-death": []any{
			amqp.Table{"queue": name, "reason": "expired", "count": int64(1)},
		}}},
		{Body: []byte("a")},
		{Body: []byte("b")},
	} {
		require.NoError(t, f.raw.Publish(f.exchange, "legacy", false, false, p))
	}
	tried := map[string]*atomic.Bool{"amqp": {}, "watermill": {}}
	f.consume(q, rabbitmq.ConsumerConfig{Backoff: quick}, func(_ context.Context, m onceward.Message) error {
		if !tried[m.ID].Swap(true) {
			return errBoom
		}
		return nil
	})
	var got []onceward.Message
	for _, e := range f.await(2, onceward.OutcomeDone) {
		e.Message.Payload = nil
		got = append(got, e.Message)
	}
	require.ElementsMatch(t, []onceward.Message{
		{ID: "amqp", Topic: "legacy", Origin: onceward.Origin{CorrelationID: "c"}, Headers: map[string]string{"n": "7", "t": `{"a":true}`}},
		{ID: "watermill", Topic: "legacy"},
	}, got)

	f.await(2, onceward.OutcomeParked)
	letters, err := q.DeadLetters(t.Context(), 0)
	require.NoError(t, err)
	require.Len(t, letters, 2)
	require.Contains(t, letters[0].Error, "no id")
}

func TestHundredsOfMessagesAreHandledAtOnce(t *testing.T) {
	f := setUp(t)
	q, _ := f.queue()
	const n = 256
	require.NoError(t, errors.Join(together(n, func(i int) error { return f.Publish(t.Context(), numbered(i)) })...))
	var inside atomic.Int32
	all := make(chan struct{})
	f.consume(q, rabbitmq.ConsumerConfig{Concurrency: n}, func(ctx context.Context, _ onceward.Message) error {
		if inside.Add(1) == n {
			close(all)
		}
		select {
		case <-all:
		case <-ctx.Done():
		}
		return ctx.Err()
	})
	f.await(n, onceward.OutcomeDone)
}

func TestOneWorkerKeepsTheQueuesOrder(t *testing.T) {
	f := setUp(t)
	q, _ := f.queue()
	for i := range 20 {
		require.NoError(t, f.Publish(t.Context(), numbered(i)))
	}
	f.consume(q, rabbitmq.ConsumerConfig{Concurrency: 1}, succeed)
	for i, e := range f.await(20, onceward.OutcomeDone) {
		require.Equal(t, strconv.Itoa(i), e.Message.ID)
	}
}

func TestAShutdownFinishesOrGivesBackAndNeverParks(t *testing.T) {
	for _, finishes := range []bool{true, false} {
		t.Run("finishes="+strconv.FormatBool(finishes), func(t *testing.T) {
			f := setUp(t)
			q, _ := f.queue()
			f.send(numbered(1))
			running, shutDown := context.WithCancel(t.Context())
			cfg := rabbitmq.ConsumerConfig{Concurrency: 1, MaxAttempts: 1, ShutdownTimeout: time.Minute}
			c, err := rabbitmq.NewConsumer(q, func(ctx context.Context, _ onceward.Message) error {
				shutDown()
				if finishes {
					return ctx.Err()
				}
				return onceward.Permanent(errBoom)
			}, cfg)
			require.NoError(t, err)
			require.NoError(t, c.Run(running))

			f.send(numbered(2))
			f.consume(q, cfg, succeed)
			done := f.await(2, onceward.OutcomeDone)
			require.ElementsMatch(t, []string{"1", "2"}, []string{done[0].Message.ID, done[1].Message.ID})
			require.Empty(t, f.await(0, onceward.OutcomeParked))
		})
	}
}

func TestRunReturnsThoughTheBrokerIsSilentAndAHandlerIsStuck(t *testing.T) {
	f := setUp(t)
	q, name := f.queue()
	f.send(numbered(1))
	entered := make(chan struct{})
	stop := f.consume(q, rabbitmq.ConsumerConfig{ShutdownTimeout: time.Millisecond}, func(context.Context, onceward.Message) error {
		close(entered)
		<-t.Context().Done() // it ignores its own
		return nil
	})
	testdb.Receive(t, entered)
	f.proxy.Silence()
	stop()
	f.proxy.Cut()
	f.eventually("the message is back", func() bool { return f.depth(name) == 1 })
}

// Watermill's streams wait for a lost connection to return, unless they are closed
// within 100 ms. A slow logger keeps Run from doing that.
func TestRunReturnsThoughItNoticedALostConnectionLate(t *testing.T) {
	f := setUp(t)
	_, name := f.queue()
	stalled := make(chan struct{})
	slow := slog.New(onLog{slog.DiscardHandler, sync.OnceFunc(func() {
		f.proxy.Refuse()
		time.Sleep(time.Second)
		close(stalled)
	})})
	b, err := rabbitmq.New(f.proxy.URL(), rabbitmq.Config{Exchange: f.exchange, Timeout: testdb.Patience, Logger: slow})
	require.NoError(t, err)
	defer b.Close()
	q, err := rabbitmq.NewQueue(b, name, rabbitmq.QueueConfig{Bindings: []string{"#"}})
	require.NoError(t, err)
	stop := f.consume(q, rabbitmq.ConsumerConfig{}, func(context.Context, onceward.Message) error { return nil })
	testdb.Receive(t, stalled)
	stop()
}

// onLog calls a function for each record.
type onLog struct {
	slog.Handler
	call func()
}

func (onLog) Enabled(context.Context, slog.Level) bool { return true }

func (h onLog) Handle(context.Context, slog.Record) error {
	h.call()
	return nil
}

func TestAConsumerRecovers(t *testing.T) {
	for name, fault := range map[string]func(f *fixture, queue string){
		"from a cut link":            func(f *fixture, _ string) { f.proxy.Cut() },
		"from a deleted queue":       func(f *fixture, queue string) { f.delete(queue) },
		"from a deleted delay queue": func(f *fixture, queue string) { f.delete(queue + ".retry.100ms") },
		"from a lost retry confirm":  func(f *fixture, _ string) { f.proxy.LoseReply([]byte("onceward_attempts")) },
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			q, queue := f.queue()
			tried, handled := map[string]*atomic.Bool{"1": {}, "2": {}}, make(chan string, 16)
			f.consume(q, rabbitmq.ConsumerConfig{Backoff: quick}, func(_ context.Context, m onceward.Message) error {
				if !tried[m.ID].Swap(true) {
					return errBoom
				}
				handled <- m.ID
				return nil
			})
			f.send(numbered(1))
			testdb.Receive(t, handled)
			fault(f, queue)
			f.eventually("the queue takes messages", func() bool { return f.Publish(t.Context(), numbered(2)) == nil })
			for id := ""; id != "2"; {
				id = testdb.Receive(t, handled)
			}
		})
	}
}

func TestAFailedMessageStaysUntilItsCopyIsConfirmed(t *testing.T) {
	f := setUp(t)
	q, name := f.queue()
	// A queue of the wrong kind has taken the delay queue's name.
	_, err := f.raw.QueueDeclare(name+".retry.100ms", true, false, false, false, nil)
	require.NoError(t, err)
	f.send(numbered(1))
	var tried atomic.Bool
	f.consume(q, rabbitmq.ConsumerConfig{Backoff: quick}, func(context.Context, onceward.Message) error {
		if !tried.Swap(true) {
			return errBoom
		}
		return nil
	})
	require.ErrorContains(t, f.await(1, onceward.OutcomeDeferred)[0].Err, "PRECONDITION_FAILED")
	f.await(1, onceward.OutcomeDone)
}

func TestRunReportsAQueueThatExistsWithOtherSettings(t *testing.T) {
	f := setUp(t)
	name := f.classic("#", nil)
	t.Cleanup(func() { f.delete(name + ".dead") })
	q, err := rabbitmq.NewQueue(f.Broker, name, rabbitmq.QueueConfig{})
	require.NoError(t, err)
	c, err := rabbitmq.NewConsumer(q, succeed, rabbitmq.ConsumerConfig{})
	require.NoError(t, err)
	require.ErrorContains(t, c.Run(t.Context()), "inequivalent arg")
	requireRejection(t, q.Declare(t.Context()))
	f.proxy.Refuse()
	require.ErrorIs(t, q.Declare(t.Context()), onceward.ErrUnavailable)
}
