package webhook_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup/webhook"
)

// These tests run on synctest's clock, so they check the real bounds, and their
// sleeps take no time.

// errorCount counts the lines logged at Error.
type errorCount struct{ atomic.Int32 }

func (c *errorCount) Write(p []byte) (int, error) {
	c.Add(1)
	return len(p), nil
}

func newHook(t *testing.T, handle onceward.Handler) (*webhook.Handler, *errorCount) {
	cfg, lost := hexVector.config(), &errorCount{}
	cfg.Logger = slog.New(slog.NewTextHandler(lost, &slog.HandlerOptions{Level: slog.LevelError}))
	hook, err := webhook.New(handle, cfg)
	require.NoError(t, err)
	return hook, lost
}

// lateWriter is a connection past its write deadline.
type lateWriter struct{ http.ResponseWriter }

func (lateWriter) FlushError() error { return os.ErrDeadlineExceeded }

func TestTheTriesForASenderAreBounded(t *testing.T) {
	t.Parallel()
	const s = time.Second
	type try = func(context.Context) error
	returns := func(err error) try { return func(context.Context) error { return err } }
	putOff := func(d time.Duration) try { return returns(onceward.RetryAfter(d, errFailed)) }
	succeeds := returns(nil)
	hangs := func(ctx context.Context) error {
		<-ctx.Done()
		return onceward.RetryAfter(s, ctx.Err())
	}
	slow := func(ctx context.Context) error {
		time.Sleep(time.Hour)
		return ctx.Err()
	}
	for _, tt := range []struct {
		name              string
		stays, unwritable bool
		deadline          time.Duration
		tries             []try
		starts            []time.Duration
		served            time.Duration // when ServeHTTP returns
		status, lost      int
	}{
		{name: "a sender that stays waits as long as it likes", stays: true, tries: []try{slow}, starts: []time.Duration{0}, served: time.Hour, status: 200},
		{name: "a sender that stays does its own retrying", stays: true, tries: []try{putOff(s)}, starts: []time.Duration{0}, status: 503},
		{name: "a sender that stays hears of a deadline", stays: true, deadline: 5 * s, tries: []try{hangs}, starts: []time.Duration{0}, served: 5 * s, status: 503},
		{name: "an answer that cannot be written is not heard", stays: true, unwritable: true, tries: []try{putOff(s), succeeds}, starts: []time.Duration{0, s}, served: s, status: 503},
		{name: "a try lasts 30 seconds", tries: []try{hangs, hangs, succeeds}, starts: []time.Duration{0, 31 * s, 62 * s}, served: 61 * s, status: 503},
		{name: "a deadline sets each try's length", deadline: 90 * s, tries: []try{hangs, hangs, succeeds}, starts: []time.Duration{0, 91 * s, 182 * s}, served: 181 * s, status: 503},
		{name: "a long wait does not hold up a shutdown", tries: []try{putOff(time.Hour), succeeds}, starts: []time.Duration{0, time.Hour}, status: 503},
		{name: "a wait of zero does not spin", tries: []try{putOff(0), putOff(0), succeeds}, starts: []time.Duration{0, s / 10, 3 * s / 10}, served: 3 * s / 10, status: 200},
		{name: "two hours is the most", tries: []try{putOff(90 * time.Minute), putOff(time.Hour)}, starts: []time.Duration{0, 90 * time.Minute}, status: 503, lost: 1},
		{name: "a rejection is logged and not tried again", tries: []try{returns(onceward.Permanent(errFailed))}, starts: []time.Duration{0}, status: 422, lost: 1},
		{name: "a panic in the background is logged", tries: []try{putOff(time.Minute), func(context.Context) error { panic("boom") }}, starts: []time.Duration{0, time.Minute}, status: 503, lost: 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var mu sync.Mutex
				var starts []time.Duration
				began := time.Now()
				hook, lost := newHook(t, func(ctx context.Context, _ onceward.Message) error {
					mu.Lock()
					starts = append(starts, time.Since(began))
					try := tt.tries[len(starts)-1]
					mu.Unlock()
					return try(ctx)
				})
				ctx, hangUp := context.WithCancel(t.Context())
				defer hangUp()
				if !tt.stays {
					hangUp()
				}
				if tt.deadline > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, tt.deadline)
					defer cancel()
				}
				rec := httptest.NewRecorder()
				var w http.ResponseWriter = rec
				if tt.unwritable {
					w = lateWriter{rec}
				}
				hook.ServeHTTP(w, signed(ctx, t, "/", "event"))
				require.Equal(t, []any{tt.served, tt.status}, []any{time.Since(began), rec.Code})

				time.Sleep(24 * time.Hour)
				mu.Lock()
				defer mu.Unlock()
				require.Equal(t, tt.starts, starts)
				require.EqualValues(t, tt.lost, lost.Load())
			})
		})
	}
}

func TestHeldEventsDoNotPileUp(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name                    string
		sent, distinct, padding int
		applied, lost           int
	}{
		{name: "copies are held once", sent: 5, distinct: 1, applied: 1},
		{name: "their number is bounded", sent: 1002, distinct: 1002, applied: 1000, lost: 2},
		{name: "their size is bounded", sent: 8, distinct: 8, padding: 9 << 10, applied: 7, lost: 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var down atomic.Bool
				var applied atomic.Int32
				hook, lost := newHook(t, func(context.Context, onceward.Message) error {
					if down.Load() {
						return onceward.RetryAfter(time.Minute, errFailed)
					}
					applied.Add(1)
					return nil
				})
				if tt.padding > 0 {
					require.Equal(t, 64<<20, hook.SwapHeldBytes(64<<10), "the real bound")
				}
				gone, hangUp := context.WithCancel(t.Context())
				hangUp()
				for round := 1; round <= 2; round++ { // the second finds the room given back
					down.Store(true)
					for i := range tt.sent {
						hook.ServeHTTP(httptest.NewRecorder(), signed(gone, t, "/", fmt.Sprint(i%tt.distinct, strings.Repeat(" ", tt.padding))))
					}
					down.Store(false)
					time.Sleep(time.Hour)
					require.Equal(t, []int{round * tt.applied, round * tt.lost}, []int{int(applied.Load()), int(lost.Load())})
				}
			})
		})
	}
}
