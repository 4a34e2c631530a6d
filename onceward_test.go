package onceward_test

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/work/blame"
)

func TestRouterMatches(t *testing.T) {
	for _, tt := range []struct {
		pattern, topic string
		want           bool
	}{
		{"order.placed", "order.placed", true},
		{"order.placed", "order.placed.late", false},
		{"order", "order.placed", false},
		{"order.*", "order.placed", true},
		{"order.*", "order", false},
		{"order.*", "order.placed.late", false},
		{"order.#", "order", true},
		{"order.#", "order.placed.late", true},
		{"#.late", "order.placed.late", true},
		{"#.late", "order.late.placed", false},
		{"#", "anything.at.all", true},
	} {
		t.Run(tt.pattern+" and "+tt.topic, func(t *testing.T) {
			var router onceward.Router
			called := false
			router.Handle(tt.pattern, func(context.Context, onceward.Message) error {
				called = true
				return nil
			})
			err := router.Publish(t.Context(), onceward.Message{Topic: tt.topic})
			assert.Equal(t, tt.want, called)
			assert.Equal(t, !tt.want, errors.Is(err, onceward.ErrNoRoute))
		})
	}
}

func TestRouterKeepsAMessageWhileAnyHandlerWantsIt(t *testing.T) {
	plain := errors.New("plain")
	permanent := onceward.Permanent(errors.New("permanent"))
	for _, tt := range []struct {
		name string
		a, b error
		want onceward.Outcome
	}{
		{"both succeed", nil, nil, onceward.OutcomeDone},
		{"one fails", nil, plain, onceward.OutcomeFailed},
		{"one gives up", nil, permanent, onceward.OutcomeParked},
		{"one gives up and one fails", permanent, plain, onceward.OutcomeFailed},
		{"one gives up and one is down", permanent, onceward.Unavailable(plain), onceward.OutcomeDeferred},
		{"one fails and one counts for itself", plain, onceward.RetryAfter(time.Second, permanent), onceward.OutcomeDeferred},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, results := range [][]error{{tt.a, tt.b}, {tt.b, tt.a}} {
				var router onceward.Router
				calls := 0
				for _, result := range results {
					router.Handle("t", func(context.Context, onceward.Message) error {
						calls++
						return result
					})
				}
				err := router.Publish(t.Context(), onceward.Message{Topic: "t"})
				assert.Equal(t, 2, calls)
				found := new(blame.Judge).Blame(t.Context(), blame.Try{Err: err})
				assert.Equal(t, tt.want, blame.Policy{MaxAttempts: 5}.Apply(found, 0).Outcome)
				for _, result := range results {
					if result != nil {
						require.ErrorContains(t, err, result.Error())
					}
				}
			}
		})
	}
}

func TestMarksKeepTheCause(t *testing.T) {
	cause := errors.New("cause")
	for _, mark := range []func(error) error{
		onceward.Permanent,
		onceward.Unavailable,
		func(err error) error { return onceward.RetryAfter(time.Second, err) },
	} {
		require.NoError(t, mark(nil))
		require.ErrorIs(t, mark(cause), cause)
		require.EqualError(t, mark(cause), "cause")
	}
}

func TestBackoff(t *testing.T) {
	for _, tt := range []struct {
		name     string
		backoff  onceward.Backoff
		failures int
		want     time.Duration
	}{
		{"starts at a second", onceward.Backoff{}, 1, time.Second},
		{"doubles", onceward.Backoff{}, 4, 8 * time.Second},
		{"stops at five minutes", onceward.Backoff{}, math.MaxInt, 5 * time.Minute},
		{"a long start raises the default cap", onceward.Backoff{Initial: time.Hour}, 3, time.Hour},
		{"a low cap lowers the default start", onceward.Backoff{Max: time.Millisecond}, 1, time.Millisecond},
		{"does not overflow", onceward.Backoff{Max: math.MaxInt64}, 500, math.MaxInt64},
	} {
		t.Run(tt.name, func(t *testing.T) {
			seen := map[time.Duration]bool{}
			for range 50 {
				delay := tt.backoff.Delay(tt.failures)
				assert.LessOrEqual(t, delay, tt.want)
				assert.GreaterOrEqual(t, delay, tt.want-tt.want/5)
				seen[delay] = true
			}
			assert.Greater(t, len(seen), 1, "there is no jitter")
		})
	}
}

type tagObserver struct {
	tag string
	log *[]string
}

func (o tagObserver) Observe(ctx context.Context, _ onceward.Operation) (context.Context, func(onceward.Result)) {
	*o.log = append(*o.log, o.tag+" in "+onceward.OriginFrom(ctx).TraceState)
	return onceward.WithOrigin(ctx, onceward.Origin{TraceState: o.tag}), func(r onceward.Result) {
		*o.log = append(*o.log, o.tag+" "+string(r.Outcome))
	}
}

func TestObserversNest(t *testing.T) {
	var log []string
	ctx, end := onceward.Observers{tagObserver{"a", &log}, tagObserver{"b", &log}}.Observe(t.Context(), onceward.Operation{})
	end(onceward.Result{Outcome: onceward.OutcomeDone})
	assert.Equal(t, []string{"a in ", "b in a", "b done", "a done"}, log)
	assert.Equal(t, "b", onceward.OriginFrom(ctx).TraceState)
}
