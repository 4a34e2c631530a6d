package saga_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestASenderLearnsWhatBecameOfItsSignal(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db.Reopen(t, store.Config{Limits: onceward.Limits{PayloadBytes: 1000}}), saga.WorkerConfig{}, nil)
		s := r.hook(r.define("order", r.approve()))
		r.run()
		stepStart(t, s, "ended")
		r.say(s, "ended", "yes")
		stepDone(t, s, "ended")
		stepStart(t, s, "live")
		r.say(s, "live", "maybe")

		for _, tt := range []struct {
			name, key string
			value     saga.SignalValue
			want      error
		}{
			{"a repeat", "live", approval.With("maybe", decision{"maybe"}), nil},
			{"a repeat after the end", "ended", approval.With("yes", decision{"yes"}), nil},
			{"another value under one id", "live", approval.With("maybe", decision{"no"}), saga.ErrConflict},
			{"a saga that has ended", "ended", approval.With("new", decision{"yes"}), saga.ErrEnded},
			{"an unknown saga", "unknown", approval.With("new", decision{"yes"}), onceward.ErrNotFound},
			{"a signal that no step awaits", "live", saga.NewSignal[int]("other").With("new", 1), onceward.ErrInvalid},
			{"no signal", "live", saga.SignalValue{}, onceward.ErrInvalid},
			{"no id", "live", approval.With("", decision{"yes"}), onceward.ErrInvalid},
			{"a value that is too large", "live", approval.With("new", decision{strings.Repeat("x", 1000)}), onceward.ErrInvalid},
			{"a value that is not JSON", "live", saga.NewSignal[float64]("approval").With("new", math.NaN()), onceward.ErrInvalid},
		} {
			require.ErrorIs(t, s.Signal(t.Context(), tt.key, tt.value), tt.want, tt.name)
			require.NoError(t, r.db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				err := s.SignalTx(ctx, tx, tt.key, tt.value)
				if db.Core().IsConflict(err) {
					return err
				}
				require.ErrorIs(t, err, tt.want, tt.name)
				return nil
			}), "a refusal leaves the transaction usable")
		}
		r.say(s, "live", "yes")
		assert.Equal(t, []string{"maybe", "yes"}, stepDone(t, s, "live"))
		r.idle()
		assert.Empty(t, r.unused)
	})
}

func TestASignalCommitsWithItsSendersTransaction(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.define("order", r.approve())
		r.run()
		stepStart(t, s, "k")
		for _, word := range []string{"no", "yes"} {
			tx := db.Begin(t)
			require.NoError(t, s.SignalTx(t.Context(), tx.Tx, "k", approval.With("one id", decision{word})))
			if word == "no" {
				require.NoError(t, tx.Rollback(t.Context()))
			} else {
				require.NoError(t, tx.Commit(t.Context()))
			}
		}
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "k"))
	})
}

func TestASenderAndAStepNeverWaitForEachOther(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		r, gate := newFlowRig(t, db, saga.WorkerConfig{}, nil), newStepGate()
		slow := saga.Step[stepState]{Name: "slow", Timeout: testdb.Patience, Do: saga.InTx(func(ctx context.Context, _ testdb.Tx, s *stepState) ([]onceward.Message, error) {
			if s.Input != "held" {
				return nil, nil
			}
			return nil, gate.hold(ctx, 1, s)
		})}
		s := r.hook(r.define("order", slow, r.approve()))
		r.run()
		stepStart(t, s, "held")
		testdb.Receive(t, gate.reached)
		r.say(s, "held", "yes")

		stepStart(t, s, "other")
		r.say(s, "other", "yes")
		stepDone(t, s, "other")

		open := db.Begin(t)
		require.NoError(t, s.SignalTx(t.Context(), open.Tx, "held", approval.With("slow sender", decision{"no"})))
		close(gate.open)
		stepDone(t, s, "held")
		require.NoError(t, open.Commit(t.Context()))
		assert.Equal(t, "held no", testdb.Receive(t, r.unused), "it was accepted, and the saga ended first")
	})
}

func TestASagaAcceptsOnlySoManySignals(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.define("order", r.approve())
		id := stepStart(t, s, "k")
		db.Exec(t, `WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 999)
			INSERT INTO {saga_signals} (sent_at, n, saga_id, name, id, message_id, key, correlation_id, fingerprint, envelope, payload)
			SELECT {now}, n, id, 'approval', CAST(n AS text), '', key, '', fingerprint, envelope, state FROM c, {sagas} WHERE id = $1`, id)
		r.say(s, "k", "last")
		err := s.Signal(t.Context(), "k", approval.With("one more", decision{}))
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, "1000 values of the signal approval")
		r.say(s, "k", "last")
	})
}

func TestAMessageIsASignal(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.hook(r.define("order", r.approve()))
		r.run()
		handle := saga.SignalHandler(s, approval, func(d decision) string { return d.Word[:1] })
		deliver := func(id, payload string) error {
			return handle(t.Context(), onceward.Message{ID: id, Topic: "any", Payload: []byte(payload)})
		}
		err := deliver("m1", `{"Word":"yes"}`)
		require.ErrorIs(t, err, onceward.ErrNotFound)
		require.NotErrorIs(t, err, onceward.ErrPermanent, "it may have overtaken the start")

		stepStart(t, s, "y")
		for name, payload := range map[string]string{
			"not JSON": `{`, "of another type": `{"Word":1}`, "a key function that panics": `{}`, "too large": `{"Word":"y` + strings.Repeat(" ", 5<<20) + `"}`,
		} {
			require.ErrorIs(t, deliver("bad", payload), onceward.ErrPermanent, name)
		}
		require.NoError(t, deliver("m1", `{"Word":"yes"}`))
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "y"))
		require.ErrorIs(t, deliver("m1", `{"Word":"yes, but"}`), onceward.ErrPermanent)

		for _, id := range []string{"m1", "m2", "m2"} {
			require.NoError(t, deliver(id, `{"Word":"yes"}`))
		}
		r.idle()
		assert.Equal(t, "y yes", testdb.Receive(t, r.unused), "a late one goes to the hook")
		assert.Empty(t, r.unused, "once")
	})
}

func TestASignalThatDoesNotDecodeIsParkedAndHarmsNoSaga(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.hook(r.define("order", r.approve()))
		stop := r.run()
		id := stepStart(t, s, "k")
		for value, want := range map[string]error{`{`: onceward.ErrInvalid, ``: onceward.ErrInvalid, `{"Wrod":"yes"}`: nil, `[1]`: nil} {
			require.ErrorIs(t, r.instances.Signal(t.Context(), id, "approval", "id "+value, json.RawMessage(value)), want, value)
		}
		require.ErrorContains(t, r.instances.Signal(t.Context(), id, "aproval", "x", json.RawMessage(`{}`)), `["approval"]`)
		require.ErrorIs(t, r.instances.Signal(t.Context(), "nobody", "approval", "x", json.RawMessage(`{}`)), onceward.ErrNotFound)
		db.AwaitInt(t, 2, `SELECT count(*) FROM {dedup_parked}`)
		r.idle()
		r.reaches("order", "k", saga.StatusWaiting, "approve")
		assert.Empty(t, r.unused)
		stop()

		dead := dedup.NewDeadLetters(db.Store)
		letters, _, err := dead.List(t.Context(), "saga:order", onceward.Page{})
		require.NoError(t, err)
		fixed := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s = fixed.define("order", saga.Step[stepState]{Name: "approve", Do: saga.Await(saga.NewSignal[[]int]("approval"), 0, func(_ context.Context, s *stepState, v []int) error {
			s.Trail = []string{fmt.Sprint(v)}
			return nil
		})})
		fixed.run()
		for _, letter := range letters {
			assert.Contains(t, letter.Error, "the signal does not fit saga_test.decision")
			require.NoError(t, dead.Replay(t.Context(), "saga:order", letter.Message.ID))
		}
		assert.Equal(t, []string{"[1]"}, stepDone(t, s, "k"), "code that can read it gives it to the saga")
	})
}

func TestTheHookForUnusedSignalsTakesEffectOnce(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db.Exec(t, `CREATE TABLE {refunds} (what text)`)
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		skipped := r.approve()
		skipped.When = func(stepState) bool { return false }
		s, hookless := r.define("order", r.step("a"), skipped), r.define("hookless", skipped)
		tries := make(chan error, 2)
		tries <- errStepFlaky
		tries <- nil
		refund := func(ctx context.Context, tx testdb.Tx, key string, final stepState, d decision) ([]onceward.Message, error) {
			assert.NoError(t, tx.Exec(ctx, `INSERT INTO {refunds} VALUES ($1)`, fmt.Sprint(key, final.Trail, d.Word)))
			return []onceward.Message{{Topic: "refunded"}}, <-tries
		}
		require.NoError(t, saga.OnUnused(s, approval, refund))
		require.ErrorIs(t, saga.OnUnused(s, approval, refund), onceward.ErrInvalid)
		require.ErrorIs(t, saga.OnUnused(s, saga.NewSignal[decision]("other"), refund), onceward.ErrInvalid)
		stepStart(t, s, "k")
		id := stepStart(t, hookless, "k")
		r.say(s, "k", "yes")
		r.say(hookless, "k", "yes")
		r.run()
		stepDone(t, s, "k")
		stepDone(t, hookless, "k")
		r.idle()
		assert.Equal(t, []string{"k[a]yes"}, testdb.Column[string](t, db, `SELECT what FROM {refunds}`))
		assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {outbox}`))
		assert.Equal(t, []string{"skipped approve", "unused approval"}, stepHistory(t, db, id))
	})
}

func TestASignalOutlivesASagaThatIsPrunedBeforeItsHookRuns(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.hook(r.define("order", r.approve()))
		stop := r.run()
		stepStart(t, s, "k")
		r.say(s, "k", "yes")
		stepDone(t, s, "k")
		stop()
		late := saga.SignalHandler(s, approval, func(decision) string { return "k" })
		require.NoError(t, late(t.Context(), onceward.Message{ID: "m", Payload: []byte(`{"Word":"late"}`)}))
		r.advance(31 * 24 * time.Hour)
		pruned, err := saga.Prune(t.Context(), db.Store)
		require.NoError(t, err)
		assert.EqualValues(t, 1, pruned.Instances)
		r.run()
		assert.Equal(t, "k late", testdb.Receive(t, r.unused))
		db.AwaitInt(t, 0, `SELECT (SELECT count(*) FROM {saga_signals}) + (SELECT count(*) FROM {saga_history})`)
	})
}
