package dedup_test

import (
	"context"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// gate is a batch consumer that is held in its first commit, so that a test
// decides what the next batch is made of.
type gate struct {
	*dedup.Consumer
	open func()

	mu      sync.Mutex
	batches []string
}

type batchHandler = func(context.Context, testdb.Tx, []onceward.Message) error

func effectAll(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
	for _, m := range batch {
		if err := effect(ctx, tx, m); err != nil {
			return err
		}
	}
	return nil
}

func newGate(t *testing.T, db *testdb.DB, cfg dedup.Config, handle batchHandler) *gate {
	entered, leave := make(chan struct{}), make(chan struct{})
	g := &gate{}
	var err error
	g.Consumer, err = dedup.NewBatchConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
		if batch[0].ID == "gate" {
			close(entered)
			<-leave
			return nil
		}
		var ids string
		for _, m := range batch {
			ids += m.ID
		}
		g.mu.Lock()
		g.batches = append(g.batches, ids)
		g.mu.Unlock()
		return handle(ctx, tx, batch)
	}, cfg)
	require.NoError(t, err)
	held := inBackground(func() error { return g.Handle(t.Context(), message("gate")) })
	testdb.Receive(t, entered)
	g.open = sync.OnceFunc(func() {
		close(leave)
		require.NoError(t, testdb.Receive(t, held))
	})
	t.Cleanup(g.open)
	return g
}

// waiting is a context that tells when a call waits on it, which it first does in the queue.
type waiting struct {
	context.Context
	queued func()
}

func (w waiting) Done() <-chan struct{} {
	w.queued()
	return w.Context.Done()
}

// line queues a message for each letter of ids, in order.
func (g *gate) line(ctx context.Context, t *testing.T, ids string) (done []<-chan error) {
	for id := range strings.SplitSeq(ids, "") {
		queued := make(chan struct{})
		ctx := waiting{ctx, sync.OnceFunc(func() { close(queued) })}
		done = append(done, inBackground(func() error { return g.Handle(ctx, message(id)) }))
		testdb.Receive(t, queued)
	}
	return done
}

func failures(t *testing.T, done []<-chan error) (failed []int) {
	for i, d := range done {
		if err := testdb.Receive(t, d); err != nil {
			retryDelay(t, err)
			failed = append(failed, i)
		}
	}
	return failed
}

func TestBatches(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name, before, line string
		size               int
		batches, applied   string
		failed             []int
	}{
		{name: "waiting calls share a commit in order", line: "dbca", batches: "dbca", applied: "abcd"},
		{name: "a batch is bounded", line: "abcde", size: 2, batches: "ab cd e", applied: "abcde"},
		{name: "two copies in one batch run once", line: "abab", batches: "ab", applied: "ab"},
		{name: "a message seen before is left out", before: "b", line: "abc", batches: "ac", applied: "abc"},
		{name: "a bad message is isolated", line: "ab!cd", batches: "ab!cd ab! ab ! cd", applied: "abcd", failed: []int{2}},
		{name: "a bad message spoils no second batch", before: "!", line: "a!b", batches: "ab", applied: "ab", failed: []int{1}},
		{name: "a copy of a failed message is not taken as done", line: "!a!", batches: "!a ! a", applied: "a", failed: []int{0, 2}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				db = db.Reopen(t, store.Config{Logger: quiet})
				withEffects(t, db)
				cfg := dedup.Config{BatchSize: tc.size, Backoff: onceward.Backoff{Initial: time.Hour}}
				handle := func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
					if err := effectAll(ctx, tx, batch); err != nil || !slices.ContainsFunc(batch, func(m onceward.Message) bool { return m.ID == "!" }) {
						return err
					}
					return errBoom
				}
				if tc.before != "" {
					c, err := dedup.NewBatchConsumer(db.Store, "g", handle, cfg)
					require.NoError(t, err)
					require.Equal(t, tc.before == "!", c.Handle(t.Context(), message(tc.before)) != nil)
				}
				g := newGate(t, db, cfg, handle)
				done := g.line(t.Context(), t, tc.line)
				g.open()
				require.Equal(t, tc.failed, failures(t, done))
				require.Equal(t, tc.batches, strings.Join(g.batches, " "))
				require.Equal(t, tc.applied, strings.Join(effects(t, db), ""))
				require.Zero(t, db.Int(t, `SELECT count(*) FROM {dedup_marks} WHERE attempts <> 1`))
			})
		})
	}
}

func TestOneCallerLeavingDoesNotFailItsBatch(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		withEffects(t, db)
		leaving, leave := context.WithCancel(t.Context())
		g := newGate(t, db, dedup.Config{MaxAttempts: 1}, func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			if len(batch) == 3 {
				leave()
				<-ctx.Done()
			}
			return effectAll(ctx, tx, batch)
		})
		done := slices.Concat(g.line(t.Context(), t, "a"), g.line(leaving, t, "b"), g.line(t.Context(), t, "c"))
		g.open()
		require.Equal(t, []int{1}, failures(t, done))
		require.Equal(t, []string{"a", "c"}, effects(t, db))
	})
}

func TestAHandlerThatEndsItsGoroutineDoesNotStopTheQueue(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	g := newGate(t, db, dedup.Config{}, func(_ context.Context, _ testdb.Tx, batch []onceward.Message) error {
		if batch[0].ID == "a" {
			runtime.Goexit()
		}
		return nil
	})
	done := g.line(t.Context(), t, "abc")
	g.open()
	require.Empty(t, failures(t, done[1:]))
}

// expiring is a context whose deadline passes when the test says so.
type expiring struct{ context.Context }

func (e expiring) Deadline() (time.Time, bool) { return time.Now(), e.Context.Err() != nil }

func (e expiring) Err() error {
	if e.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

func TestMessagesThatTimedOutTogetherRunAloneAtNoCost(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx, expire := context.WithCancel(t.Context())
		g := newGate(t, db, dedup.Config{MaxAttempts: 1}, func(ctx context.Context, _ testdb.Tx, _ []onceward.Message) error {
			expire()
			return ctx.Err()
		})
		done := g.line(expiring{ctx}, t, "abc")
		g.open()
		require.Len(t, failures(t, done), 3)
		require.Equal(t, 3, db.Int(t, `SELECT count(*) FROM {dedup_marks} WHERE state = 'retrying' AND attempts = 0`))

		db.Exec(t, `DELETE FROM {dedup_marks} WHERE id = 'gate'`)
		g = newGate(t, db, dedup.Config{}, func(context.Context, testdb.Tx, []onceward.Message) error { return nil })
		done = g.line(t.Context(), t, "abc")
		g.open()
		require.Empty(t, failures(t, done))
		require.ElementsMatch(t, []string{"a", "b", "c"}, g.batches)
	})
}

func TestBatchesThatDeadlockBothCommit(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.Pgx)
	db.Exec(t, `CREATE TABLE {totals} AS SELECT id, 0 AS n FROM generate_series(0, 1) AS id`)
	var holding sync.WaitGroup
	holding.Add(2)
	var done []<-chan error
	for i := range 2 {
		meet := sync.OnceFunc(func() {
			holding.Done()
			holding.Wait()
		})
		g := newGate(t, db, dedup.Config{MaxAttempts: 1}, func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			for _, id := range []int{i, 1 - i} {
				if err := tx.Exec(ctx, `UPDATE {totals} SET n = n + $2 WHERE id = $1`, id, len(batch)); err != nil {
					return err
				}
				meet()
			}
			return nil
		})
		done = append(done, g.line(t.Context(), t, []string{"ab", "cd"}[i])...)
		g.open()
		db.Exec(t, `DELETE FROM {dedup_marks} WHERE id = 'gate'`)
	}
	require.Empty(t, failures(t, done))
	require.Equal(t, []int{4, 4}, testdb.Column[int](t, db, `SELECT n FROM {totals}`))
}

func TestBatchesTakeTurnsInTheHandler(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		db.Exec(t, `CREATE TABLE {total} (n integer)`)
		db.Exec(t, `INSERT INTO {total} VALUES (0)`)
		var inside atomic.Int64
		consumer, err := dedup.NewBatchConsumer(db.Store, "g", func(ctx context.Context, tx testdb.Tx, batch []onceward.Message) error {
			defer inside.Add(-1)
			assert.EqualValues(t, 1, inside.Add(1), "handlers overlap")
			return tx.Exec(ctx, `UPDATE {total} SET n = n + $1`, len(batch))
		}, dedup.Config{BatchSize: 4})
		require.NoError(t, err)

		const messages = 60
		var calls sync.WaitGroup
		for i := range messages {
			calls.Go(func() {
				for consumer.Handle(t.Context(), message(strconv.Itoa(i))) != nil && t.Context().Err() == nil && !t.Failed() {
					runtime.Gosched() // it was put off, as on a slow machine
				}
			})
		}
		calls.Wait()
		require.Equal(t, messages, db.Int(t, `SELECT n FROM {total}`))
	})
}
