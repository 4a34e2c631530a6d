package webhook_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/webhook"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

var errFailed = errors.New("failed")

func signed(ctx context.Context, t *testing.T, url, body string) *http.Request {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(body))
	require.NoError(t, err)
	r.Header.Set("X-Signature", fmt.Sprintf("%x", sign([]byte(hexVector.secret), body)))
	return r
}

// hangUpOn sends one event to a real server, and hangs up once started is closed.
// It returns when the server has seen that.
func hangUpOn(t *testing.T, hook http.Handler, http2 bool, started <-chan struct{}) *httptest.Server {
	noticed := make(chan struct{})
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		context.AfterFunc(r.Context(), func() { close(noticed) })
		hook.ServeHTTP(w, r)
	}))
	s.EnableHTTP2 = http2
	s.StartTLS()
	t.Cleanup(s.Close)
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	r := signed(ctx, t, s.URL, "event")
	go func() {
		if res, err := s.Client().Do(r); err == nil {
			res.Body.Close()
		}
	}()
	testdb.Receive(t, started)
	hangUp()
	testdb.Receive(t, noticed)
	return s
}

// slowConsumer's first call waits for resume. Each call then does what try says,
// and inserts a row.
func slowConsumer(t *testing.T, db *testdb.DB, cfg dedup.Config, try func(ctx context.Context, n int32) error) (hook *webhook.Handler, started, resume chan struct{}) {
	db.Exec(t, `CREATE TABLE {events} (id text)`)
	started, resume = make(chan struct{}), make(chan struct{})
	var calls atomic.Int32
	consumer, err := dedup.NewConsumer(db.Store, "hooks", func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
		n := calls.Add(1)
		if n == 1 {
			close(started)
			<-resume
		}
		if err := try(ctx, n); err != nil {
			return err
		}
		return tx.Exec(ctx, `INSERT INTO {events} VALUES ($1)`, m.ID)
	}, cfg)
	require.NoError(t, err)
	hook, err = webhook.New(consumer.Handle, hexVector.config())
	require.NoError(t, err)
	return hook, started, resume
}

func firstReturns(err error) func(context.Context, int32) error {
	return func(_ context.Context, n int32) error {
		if n == 1 {
			return err
		}
		return nil
	}
}

func TestAnEventWhoseSenderHangsUpIsAppliedOrParked(t *testing.T) {
	t.Parallel()
	once := dedup.Config{MaxAttempts: 1, Backoff: onceward.Backoff{Initial: time.Millisecond}}
	fails := func(context.Context, int32) error { return errFailed }
	hangs := func(ctx context.Context, _ int32) error {
		<-ctx.Done()
		return ctx.Err()
	}
	onlyOnce := func(_ context.Context, n int32) error {
		if n > 1 {
			return onceward.Permanent(errFailed)
		}
		return nil
	}
	for _, tt := range []struct {
		name    string
		cfg     dedup.Config
		try     func(context.Context, int32) error
		tryTime time.Duration
		http2   bool
		parked  int
	}{
		{name: "a slow handler finishes", cfg: once, try: onlyOnce},
		{name: "a slow handler finishes on HTTP 2", try: onlyOnce, http2: true},
		{name: "a failure is tried again by default", try: firstReturns(errFailed)},
		{name: "an event that is put off is tried again", cfg: once, try: firstReturns(onceward.RetryAfter(time.Millisecond, errFailed))},
		{name: "an outage is ridden out", cfg: once, try: firstReturns(onceward.Unavailable(errFailed)), http2: true},
		{name: "the only attempt parks", cfg: once, try: fails, parked: 1},
		{name: "the last attempt parks", cfg: dedup.Config{MaxAttempts: 3, Backoff: onceward.Backoff{Initial: time.Millisecond}}, try: fails, parked: 1},
		{name: "a handler that hangs spends its attempt", cfg: once, try: hangs, tryTime: 300 * time.Millisecond, parked: 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				hook, started, resume := slowConsumer(t, db, tt.cfg, tt.try)
				hook.SetTryTime(cmp.Or(tt.tryTime, testdb.Patience))
				hangUpOn(t, hook, tt.http2, started)
				close(resume)
				db.AwaitInt(t, 1, `SELECT (SELECT count(*) FROM {events}) + (SELECT count(*) FROM {dedup_parked} WHERE due_at IS NULL)`)
				require.Equal(t, tt.parked, db.Int(t, `SELECT count(*) FROM {dedup_parked} WHERE due_at IS NULL`))
			})
		})
	}
}

func TestAnotherProcessFinishesAnEventWhoseSenderHasGone(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		// This process would try again only after it has stopped holding events.
		hook, started, resume := slowConsumer(t, db, dedup.Config{}, firstReturns(onceward.RetryAfter(3*time.Hour, errFailed)))
		hook.SetTryTime(testdb.Patience)
		s := hangUpOn(t, hook, false, started)
		close(resume)
		s.Close()

		later, got := db.Reopen(t, store.Config{}), make(chan string, 1)
		later.Core().Advance(3 * time.Hour)
		consumer, err := dedup.NewConsumer(later.Store, "hooks", func(_ context.Context, _ testdb.Tx, m onceward.Message) error {
			got <- string(m.Payload)
			return nil
		}, dedup.Config{})
		require.NoError(t, err)
		testdb.Start(t, consumer.Run)
		require.Equal(t, "event", testdb.Receive(t, got))
		db.AwaitInt(t, 0, `SELECT count(*) FROM {dedup_parked}`)
	})
}

func TestShutdownWaitsForAnEventWhoseSenderHasGone(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		hook, started, resume := slowConsumer(t, db, dedup.Config{}, firstReturns(errFailed))
		hook.SetTryTime(testdb.Patience)
		s := hangUpOn(t, hook, false, started)
		s.Config.RegisterOnShutdown(func() { close(resume) })
		require.NoError(t, s.Config.Shutdown(t.Context()))
		require.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {events}`))
	})
}
