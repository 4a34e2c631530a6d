package lag_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// try reports a publish if group is empty, and otherwise a consume.
func try(r *lag.Recorder, group string, m onceward.Message, outcome onceward.Outcome, err error) *lag.Recorder {
	op := onceward.Operation{Kind: onceward.OpConsume, Name: group, Message: m}
	if group == "" {
		op.Kind, op.Name = onceward.OpPublish, m.Topic
	}
	_, end := r.Observe(context.Background(), op)
	end(onceward.Result{Outcome: outcome, Err: err})
	return r
}

func recorder() *lag.Recorder { return must(lag.NewRecorder(lag.Config{})) }

// flush runs r as it shuts down, which writes all that it has. What a shutdown has
// no time for goes on waiting, so one that was slow is followed by another.
func flush(t *testing.T, db *testdb.DB, r *lag.Recorder) {
	t.Helper()
	testdb.Repeat(t, "a shutdown has time to write", func() bool {
		began := time.Now()
		start(t, db, r)()
		return time.Since(began) < 5*time.Second
	})
}

func start(t *testing.T, db *testdb.DB, r *lag.Recorder) (stop func()) {
	t.Helper()
	return testdb.Start(t, func(ctx context.Context) error { return r.Run(ctx, lag.NewTable(db.Store)) })
}

func enqueue(t *testing.T, db *testdb.DB, fate error, msgs ...onceward.Message) {
	t.Helper()
	require.ErrorIs(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return errors.Join(outbox.New(db.Store).Enqueue(ctx, tx, msgs...), fate)
	}), fate)
}

func counts(t *testing.T, db *testdb.DB) (all []string) {
	t.Helper()
	summaries, err := lag.NewTable(db.Store).Summarize(t.Context(), time.Hour)
	require.NoError(t, err)
	for _, s := range summaries {
		all = append(all, fmt.Sprintf("%s/%s created=%d published=%d processed=%d failed=%d", s.Topic, s.Group, s.Created, s.Published, s.Processed, s.Failed))
	}
	return all
}

func TestEachMessageIsFollowedToEachConsumer(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		r := recorder()
		db = db.Reopen(t, store.Config{Observer: r})
		enqueue(t, db, errors.New("rolled back"), onceward.Message{Topic: "order"})
		enqueue(t, db, nil, onceward.Message{ID: "good", Topic: "order"}, onceward.Message{ID: "bad", Topic: "order"}, onceward.Message{Topic: "unrouted"})
		assert.Equal(t, []string{"order/ created=2 published=0 processed=0 failed=0", "unrouted/ created=1 published=0 processed=0 failed=0"}, counts(t, db))

		var router onceward.Router
		for _, group := range []string{"billing", "shipping"} {
			router.Handle("order", must(dedup.NewConsumer(db.Store, group, func(_ context.Context, _ testdb.Tx, m onceward.Message) error {
				return map[string]error{"shipping bad": onceward.Permanent(errors.New("no address"))}[group+" "+m.ID]
			}, dedup.Config{})).Handle)
		}
		stop := testdb.Start(t, must(outbox.NewRelay(db.Store, &router, outbox.RelayConfig{MaxAttempts: 1})).Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
		stop()
		flush(t, db, r)

		assert.Equal(t, []string{
			"order/billing created=0 published=0 processed=2 failed=0",
			"order/shipping created=0 published=0 processed=1 failed=1",
			"unrouted/ created=0 published=0 processed=0 failed=1",
		}, counts(t, db))
		timings := must(lag.NewTable(db.Store).Timings(t.Context(), "bad"))
		require.Len(t, timings, 3)
		relay, billing, shipping := timings[0], timings[1], timings[2]
		assert.Equal(t, lag.Timing{Topic: "order", CreatedAt: billing.CreatedAt, PublishedAt: billing.PublishedAt}, relay)
		assert.WithinRange(t, billing.PublishedAt, billing.CreatedAt, billing.ProcessedAt)
		assert.Positive(t, billing.Took)
		assert.Zero(t, shipping.ProcessedAt)
		assert.WithinRange(t, shipping.FailedAt, shipping.PublishedAt, time.Now().Add(time.Minute))
		assert.Equal(t, "no address", shipping.Error)
	})
}

func TestTheOrderOfReportsDoesNotMatter(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		shuffle := rand.New(rand.NewPCG(1, 2))
		for round := range 6 {
			m := onceward.Message{ID: fmt.Sprint(round), Topic: "t", CreatedAt: time.Now().Add(-time.Minute).Truncate(time.Microsecond).UTC()}
			// Each report is from a process of its own, whose database clock sets its hour.
			hours := []*lag.Recorder{
				try(recorder(), "", m, onceward.OutcomeFailed, errors.New("rejected")),
				try(recorder(), "", m, onceward.OutcomeDone, nil),
				try(recorder(), "g", m, onceward.OutcomeFailed, errors.New("first")),
				try(recorder(), "g", m, onceward.OutcomeFailed, errors.New("second")),
				try(recorder(), "g", m, onceward.OutcomeDone, nil),
				try(recorder(), "", m, onceward.OutcomeDone, nil),
				try(recorder(), "g", m, onceward.OutcomeDuplicate, nil),
			}
			for _, hour := range shuffle.Perm(len(hours)) {
				db.Core().Advance(time.Duration(hour) * time.Hour)
				flush(t, db, hours[hour])
				db.Core().Advance(-time.Duration(hour) * time.Hour)
			}
			timings := must(lag.NewTable(db.Store).Timings(t.Context(), m.ID))
			require.Len(t, timings, 2)
			at := func(moment time.Time) int { return int(moment.Sub(m.CreatedAt) / time.Hour) }
			relay, g := timings[0], timings[1]
			assert.Equal(t, m.CreatedAt, g.CreatedAt)
			assert.Equal(t, []int{0, 1, 3, 4}, []int{at(relay.FailedAt), at(g.PublishedAt), at(g.FailedAt), at(g.ProcessedAt)})
			assert.Equal(t, []string{"rejected", "second"}, []string{relay.Error, g.Error})
		}
		assert.Equal(t, []string{"t/g created=0 published=0 processed=6 failed=0"}, counts(t, db))
	})
}

func TestProcessesWriteTheSameMessagesAtOnce(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		var log logged
		db = db.Reopen(t, store.Config{Logger: log.logger()})
		var writers []*lag.Recorder
		for _, group := range []string{"", "a", "b"} {
			r := recorder()
			for _, i := range rand.New(rand.NewPCG(1, uint64(len(group+group)))).Perm(2500) {
				try(r, group, onceward.Message{ID: fmt.Sprint(i), Topic: "t"}, onceward.OutcomeDone, nil)
			}
			writers = append(writers, r)
		}
		var stops []func()
		for _, r := range writers {
			stops = append(stops, start(t, db, r))
		}
		db.AwaitInt(t, 2*2500, `SELECT count(*) FROM {lag} WHERE consumer_group <> ''`)
		for _, stop := range stops {
			stop()
		}
		assert.Equal(t, []string{"t/a created=0 published=0 processed=2500 failed=0", "t/b created=0 published=0 processed=2500 failed=0"}, counts(t, db))
		assert.NotContains(t, log.text(), "deadlock")
	})
}

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := recorder()
		for i := 1; i <= 200; i++ {
			try(r, "g", onceward.Message{ID: fmt.Sprint(i), Topic: "t", CreatedAt: time.Now().Add(-time.Duration(i) * time.Hour)}, onceward.OutcomeDone, nil)
		}
		try(r, "", onceward.Message{ID: "on its way", Topic: "t"}, onceward.OutcomeDone, nil)
		try(r, "", onceward.Message{ID: "met an outage", Topic: "t"}, onceward.OutcomeDeferred, errors.New("down"))
		flush(t, db, r)

		for _, hours := range []int64{200, 100} {
			window := time.Duration(hours)*time.Hour + 30*time.Minute
			s := must(lag.NewTable(db.Store).Summarize(t.Context(), window))[0]
			assert.Equal(t, []int64{1, 1, hours, 0}, []int64{s.Created, s.Published, s.Processed, s.Failed})
			for p, got := range map[int64]time.Duration{50: s.P50, 95: s.P95, 99: s.P99} {
				assert.InEpsilon(t, hours*p/100, got.Hours(), 0.0101)
			}
			assert.InEpsilon(t, float64(hours)/window.Seconds(), s.Throughput, 1e-9)
		}
	})
}

func TestAMessageFromElsewhereIsRecordedWhateverItHolds(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := recorder()
		for i, created := range []time.Time{{}, time.Unix(0, 0), time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)} {
			m := onceward.Message{ID: fmt.Sprint(i), Topic: "\x00\xff", CreatedAt: created, Origin: onceward.Origin{CorrelationID: strings.Repeat("\xfe!", 9000)}}
			try(r, "g", m, onceward.OutcomeParked, errors.New("\x00"))
		}
		flush(t, db, r)
		assert.Equal(t, []string{"\uFFFD\uFFFD/g created=0 published=0 processed=0 failed=3"}, counts(t, db))
	})
}

// logged is a log that a test can wait on.
type logged struct {
	mu    sync.Mutex
	lines strings.Builder
}

func (l *logged) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *logged) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(p)
}

func (l *logged) text() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.String()
}

func TestABrokenTableFailsNoDeliveryAndHoldsLittle(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var log logged
		r := must(lag.NewRecorder(lag.Config{MaxBuffered: 5, FlushInterval: 10 * time.Millisecond}))
		db = db.Reopen(t, store.Config{Observer: r, Logger: log.logger()})
		db.Exec(t, `ALTER TABLE {lag} RENAME COLUMN took TO broken`)
		stop := start(t, db, r)

		consumer := must(dedup.NewConsumer(db.Store, "g", func(context.Context, testdb.Tx, onceward.Message) error { return nil }, dedup.Config{}))
		for i := range 20 {
			require.NoError(t, consumer.Handle(t.Context(), onceward.Message{ID: fmt.Sprint(i), Topic: "t"}))
		}
		require.Eventually(t, func() bool { return strings.Contains(log.text(), "some were dropped") }, testdb.Patience, time.Millisecond)

		db.Exec(t, `ALTER TABLE {lag} RENAME COLUMN broken TO took`)
		stop()
		assert.Equal(t, []string{"t/g created=0 published=0 processed=5 failed=0"}, counts(t, db))
	})
}

func TestATryThatEndsDuringShutdownIsRecorded(t *testing.T) {
	t.Parallel()
	db, r := testdb.New(t, testdb.SQLite), recorder()
	_, end := r.Observe(t.Context(), onceward.Operation{Kind: onceward.OpPublish, Message: onceward.Message{ID: "m", Topic: "t"}})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	time.AfterFunc(50*time.Millisecond, func() { end(onceward.Result{Outcome: onceward.OutcomeDone}) })
	require.NoError(t, r.Run(ctx, lag.NewTable(db.Store)))
	assert.Equal(t, []string{"t/ created=0 published=1 processed=0 failed=0"}, counts(t, db))
}

func TestTimingsAreKeptForThirtyDays(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := recorder()
		for _, days := range []int{29, 31} {
			try(r, "g", onceward.Message{ID: fmt.Sprint(days), Topic: "t", CreatedAt: time.Now().AddDate(0, 0, -days)}, onceward.OutcomeDone, nil)
		}
		flush(t, db, r)
		start(t, db, r)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {lag} WHERE id = '31'`)
		assert.Equal(t, 2, db.Int(t, `SELECT count(*) FROM {lag} WHERE id = '29'`))
	})
}

func TestBadInputIsRefusedByName(t *testing.T) {
	t.Parallel()
	table := lag.NewTable(testdb.Empty(t, testdb.SQLite).Store)
	_, retention := lag.NewRecorder(lag.Config{Retention: -1})
	_, window := table.Summarize(t.Context(), 0)
	_, id := table.Timings(t.Context(), "")
	for name, err := range map[string]error{"Retention": retention, "window": window, "message id": id, "table": recorder().Run(t.Context(), nil)} {
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, name)
	}
	require.ErrorIs(t, recorder().Run(t.Context(), table), store.ErrNotMigrated)
}
