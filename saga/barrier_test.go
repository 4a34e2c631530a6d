package saga_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

var (
	errBarrierDeclined = errors.New("declined")
	errBarrierFlaky    = errors.New("flaky")
)

// barrierTill is a participant that books each charge and refund as a row. Every
// charge has a different amount, so a repeat that ran would show in its answer.
type barrierTill struct {
	*saga.Barrier[int, testdb.Tx]
	db      *testdb.DB
	amounts atomic.Int64
}

func newBarrierTill(t *testing.T, db *testdb.DB, name string) *barrierTill {
	t.Helper()
	db.Exec(t, `CREATE TABLE IF NOT EXISTS {till} (key text, amount integer)`)
	b, err := saga.NewBarrier[int](db.Store, name, saga.BarrierConfig{})
	require.NoError(t, err)
	return &barrierTill{Barrier: b, db: db}
}

// charge books an amount, and then returns result.
func (p *barrierTill) charge(ctx context.Context, key string, result error) (int, error) {
	return p.Do(ctx, key, func(ctx context.Context, tx testdb.Tx) (int, error) {
		amount := int(p.amounts.Add(1))
		return amount, errors.Join(tx.Exec(ctx, `INSERT INTO {till} VALUES ($1, $2)`, key, amount), result)
	})
}

func (p *barrierTill) refund(ctx context.Context, key string, result error) error {
	return p.Undo(ctx, key+"/undo", func(ctx context.Context, tx testdb.Tx, amount int) error {
		return errors.Join(tx.Exec(ctx, `INSERT INTO {till} VALUES ($1, $2)`, key, -amount), result)
	})
}

func (p *barrierTill) booked(t *testing.T, key string) []int {
	t.Helper()
	return testdb.Column[int](t, p.db, `SELECT amount FROM {till} WHERE key = $1 ORDER BY amount DESC`, key)
}

func TestABarrierSettlesCallsInAnyOrder(t *testing.T) {
	t.Parallel()
	type call struct {
		undo          bool
		result, error error
		answer        int
	}
	declined, undo := onceward.Permanent(errBarrierDeclined), call{undo: true}
	tests := []struct {
		name   string
		calls  []call
		booked []int
	}{
		{"a repeat gets the first answer", []call{{answer: 1}, {answer: 1}}, []int{1}},
		{"an undo runs once, on the action's answer", []call{{answer: 1}, undo, undo}, []int{1, -1}},
		{"an early undo does nothing, and its action is refused", []call{undo, {error: saga.ErrUndone}, undo, {error: onceward.ErrPermanent}}, nil},
		{"a repeat after the undo is refused", []call{{answer: 1}, undo, {error: saga.ErrUndone}}, []int{1, -1}},
		{"a failed action runs again", []call{{result: errBarrierFlaky, error: errBarrierFlaky}, {answer: 2}}, []int{2}},
		{"a failed action is not undone", []call{{result: errBarrierFlaky, error: errBarrierFlaky}, undo}, nil},
		{"a refusal is final", []call{{result: declined, error: errBarrierDeclined}, {error: errBarrierDeclined}, {error: onceward.ErrPermanent}, undo}, nil},
		{"RetryAfter overrides a refusal", []call{{result: onceward.RetryAfter(0, declined), error: errBarrierDeclined}, {answer: 2}}, []int{2}},
		{"a failed undo runs again", []call{{answer: 1}, {undo: true, result: declined, error: errBarrierDeclined}, undo}, []int{1, -1}},
	}
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		for _, tt := range tests {
			t.Run(tt.name, func(t *testing.T) {
				p := newBarrierTill(t, db, "till")
				for i, c := range tt.calls {
					if c.undo {
						require.ErrorIs(t, p.refund(t.Context(), tt.name, c.result), c.error, "call %d", i)
						continue
					}
					answer, err := p.charge(t.Context(), tt.name, c.result)
					require.ErrorIs(t, err, c.error, "call %d", i)
					require.Equal(t, c.answer, answer, "call %d", i)
				}
				require.ElementsMatch(t, tt.booked, p.booked(t, tt.name))
			})
		}
	})
}

func TestRacingCallsAtABarrierAgree(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		p, ctx := newBarrierTill(t, db, "till"), t.Context()
		for round := range 9 {
			key, undone := fmt.Sprint("k", round), round%3 == 0
			var answers [4]int
			var errs [4]error
			var calls sync.WaitGroup
			for i := range answers {
				var result error
				if round%3 == 1 && i%2 == 1 {
					result = onceward.Permanent(errBarrierDeclined)
				}
				calls.Go(func() { answers[i], errs[i] = p.charge(ctx, key, result) })
				if undone {
					calls.Go(func() { assert.NoError(t, p.refund(ctx, key, nil)) })
				}
			}
			calls.Wait()

			booked := p.booked(t, key)
			for i, err := range errs {
				switch {
				case err == nil && undone:
					require.Equal(t, []int{answers[i], -answers[i]}, booked)
				case err == nil:
					require.Equal(t, []int{answers[i]}, booked)
				case undone:
					require.ErrorIs(t, err, saga.ErrUndone)
				default:
					require.ErrorIs(t, err, errBarrierDeclined)
					require.Empty(t, booked, "a call was refused, yet another took effect")
				}
			}
		}
		require.Zero(t, db.Int(t, `SELECT coalesce(sum(amount), 0) FROM {till} WHERE key IN ('k0', 'k3', 'k6')`))
	})
}

func TestAnUndoWaitsAtTheBarrierForAnActionInFlight(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		if !db.Postgres() {
			return // SQLite has one writer, and no view of those who wait
		}
		p, watcher, undone := newBarrierTill(t, db, "till"), db.Reopen(t, store.Config{}), make(chan error, 1)
		_, err := p.Do(t.Context(), "k", func(ctx context.Context, tx testdb.Tx) (int, error) {
			var pid int
			require.NoError(t, tx.Get(ctx, &pid, `SELECT pg_backend_pid()`))
			go func() { undone <- p.refund(t.Context(), "k", nil) }()
			watcher.AwaitInt(t, 1, `SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'transactionid' AND $1::int = ANY (pg_blocking_pids(pid))`, pid)
			return 7, tx.Exec(ctx, `INSERT INTO {till} VALUES ('k', 7)`)
		})
		require.NoError(t, err)
		require.NoError(t, testdb.Receive(t, undone))
		require.Equal(t, []int{7, -7}, p.booked(t, "k"))
	})
}

func TestALostCommitReplyAtABarrierHasNoSecondEffect(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		proxy, ctx := faultproxy.New(t, db.URL), t.Context()
		p := newBarrierTill(t, db.Via(t, proxy.URL(), store.Config{}), "till")

		proxy.LoseCommitReply()
		_, err := p.charge(ctx, "k", nil)
		require.ErrorIs(t, err, store.ErrCommitUnknown)
		answer, err := p.charge(ctx, "k", nil)
		require.NoError(t, err)
		require.Equal(t, 1, answer)

		proxy.LoseCommitReply()
		require.ErrorIs(t, p.refund(ctx, "k", nil), store.ErrCommitUnknown)
		require.NoError(t, p.refund(ctx, "k", nil))
		require.Equal(t, []int{1, -1}, p.booked(t, "k"))

		proxy.LoseCommitReply()
		_, err = p.charge(ctx, "refused", onceward.Permanent(errBarrierDeclined))
		require.ErrorIs(t, err, store.ErrCommitUnknown)
		require.NotErrorIs(t, err, onceward.ErrPermanent, "a refusal that may not be recorded is not final")
	})
}

func TestABarrierPairsTheKeysThatASagaHandsOut(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		p := newBarrierTill(t, db, "till")
		w, err := saga.NewWorker(db.Store, saga.WorkerConfig{})
		require.NoError(t, err)
		// The step's name is the one that makes an action's key look like an undo's.
		s, err := saga.New(w, "order", []saga.Step[int]{{
			Name:        "undo",
			MaxAttempts: 2,
			Do: saga.Call(func(ctx context.Context, key string, _ *int) error {
				_, err := p.charge(ctx, key, nil)
				return errors.Join(err, errBarrierFlaky) // the reply never arrives
			}),
			Undo: saga.Call(func(ctx context.Context, key string, _ *int) error {
				return p.Undo(ctx, key, func(ctx context.Context, tx testdb.Tx, amount int) error {
					return tx.Exec(ctx, `INSERT INTO {till} VALUES ('', $1)`, -amount)
				})
			}),
		}}, saga.Config{})
		require.NoError(t, err)
		testdb.Start(t, w.Run)
		_, err = s.Do(t.Context(), "o1", 0)
		require.ErrorIs(t, err, errBarrierFlaky)
		require.ElementsMatch(t, []int{1, -1}, testdb.Column[int](t, db, `SELECT amount FROM {till}`))
	})
}

func TestBarrierRowsAreKeptPerParticipantUntilTheyExpire(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const day = 24 * time.Hour
		ctx := onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: "req-1"})
		a, b := newBarrierTill(t, db, "a"), newBarrierTill(t, db, "b")
		for _, p := range []*barrierTill{a, b} {
			_, err := p.charge(ctx, "k", nil)
			require.NoError(t, err)
		}
		require.Len(t, a.booked(t, "k"), 2)

		db.Core().Advance(2 * day)
		require.NoError(t, b.refund(t.Context(), "k", nil))
		db.Core().Advance(89 * day)
		testdb.Start(t, a.Run)
		db.AwaitInt(t, 0, `SELECT count(*) FROM {barriers} WHERE participant = 'a'`)
		require.Equal(t, []string{"b req-1"}, testdb.Column[string](t, db, `SELECT participant || ' ' || correlation_id FROM {barriers}`))
	})
}

func TestABarrierKeepsNothingOfACallThatCannotBeRecorded(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		p, ctx := newBarrierTill(t, db, "till"), t.Context()
		small, err := saga.NewBarrier[string](db.Reopen(t, store.Config{Limits: onceward.Limits{PayloadBytes: 4}}).Store, "till", saga.BarrierConfig{})
		require.NoError(t, err)
		errOf := func(_ any, err error) error { return err }
		for want, err := range map[string]error{
			"the key is required": errOf(p.charge(ctx, "", nil)),
			"NUL":                 errOf(p.charge(ctx, "a\x00", nil)),
			"255":                 p.refund(ctx, strings.Repeat("k", 256), nil),
			"is not an undo's":    p.Undo(ctx, "k", func(context.Context, testdb.Tx, int) error { return nil }),
			"the action is nil":   errOf(p.Do(ctx, "k", nil)),
			"the undo is nil":     p.Undo(ctx, "k/undo", nil),
			"the name":            errOf(saga.NewBarrier[int](db.Store, "a b", saga.BarrierConfig{})),
			"Retention":           errOf(saga.NewBarrier[int](db.Store, "a", saga.BarrierConfig{Retention: -1})),
			"database is nil":     errOf(saga.NewBarrier[int, testdb.Tx](nil, "a", saga.BarrierConfig{})),
			"the answer": errOf(small.Do(ctx, "k", func(ctx context.Context, tx testdb.Tx) (string, error) {
				return "too long", tx.Exec(ctx, `INSERT INTO {till} VALUES ('k', 1)`)
			})),
		} {
			require.ErrorIs(t, err, onceward.ErrInvalid, want)
			require.ErrorContains(t, err, want)
		}
		require.Panics(t, func() {
			_, _ = p.Do(ctx, "k", func(context.Context, testdb.Tx) (int, error) { panic("boom") })
		})
		require.Zero(t, db.Int(t, `SELECT (SELECT count(*) FROM {barriers}) + (SELECT count(*) FROM {till})`))
	})
}
