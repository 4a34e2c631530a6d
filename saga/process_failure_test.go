package saga_test

import (
	"context"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// tooLongForATab passes the limit that observedTabs sets.
var tooLongForATab = strings.Repeat("x", 1001)

func TestAFailedTurnIsParkedOrAnsweredByTheErrorHook(t *testing.T) {
	t.Parallel()
	failures := []struct {
		name, cause string
		attempts    int
		do          func(*tabTurn)
		err         error
	}{
		{"an error", "jammed", 3, func(*tabTurn) {}, errTab},
		{"a permanent error", "jammed", 1, func(*tabTurn) {}, onceward.Permanent(errTab)},
		{"a panic", "panic: spilt", 3, func(*tabTurn) { panic("spilt") }, nil},
		{"an oversized state", "saga state", 1, func(turn *tabTurn) { turn.State.Notes[0] = tooLongForATab }, nil},
		{"a state unfit for JSON", "NaN", 1, func(turn *tabTurn) { turn.State.Rate = math.NaN() }, nil},
		{"a message with no topic", "topic", 1, func(turn *tabTurn) { turn.Send(onceward.Message{}) }, nil},
		{"an unknown time-out", `"gong"`, 1, func(turn *tabTurn) { turn.RequestTimeout("gong", 0, nil) }, nil},
		{"an oversized time-out", "time-out payload", 1, func(turn *tabTurn) { turn.RequestTimeout("bell", 0, tooLongForATab) }, nil},
		{"a time-out unfit for JSON", "NaN", 1, func(turn *tabTurn) { turn.RequestTimeout("bell", 0, math.NaN()) }, nil},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, f := range failures {
			fail := func(r *tabRig) {
				r.script("bad", func(_ context.Context, turn *tabTurn) error {
					r.send(turn, "discarded")
					turn.RequestTimeout("bell", 0, "discarded")
					f.do(turn)
					return f.err
				})
				r.post("open", "k", "first")
				r.post("add", "k", "bad")
				require.Zero(r.t, r.count("saga_timeouts"))
			}
			t.Run(f.name+" is parked, and blocks nobody", func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{MaxAttempts: 3})
				fail(r)
				require.Equal(t, f.attempts, r.soleParked(f.cause).Attempts)
				r.post("add", "k", "next")
				require.Equal(t, "first next", r.notes("k"))
				require.Empty(t, r.sent())
			})
			t.Run(f.name+" is answered", func(t *testing.T) {
				var r *tabRig
				var told error
				r = newTabRig(t, db, tabConfig{OnError: func(_ context.Context, turn *tabTurn, err error) error {
					told = err
					turn.State.Notes = append(turn.State.Notes, "sorry")
					r.send(turn, "refund")
					turn.Complete()
					return nil
				}})
				fail(r)
				require.ErrorContains(t, told, f.cause)
				instance, _ := r.get("k")
				require.Equal(t, saga.StatusDone, instance.Status)
				require.Equal(t, "first sorry", r.notes("k"))
				require.Equal(t, "refund", r.sent())
				require.Equal(t, []string{"handled open", "recovered add"}, r.history(instance.ID))
				require.Empty(t, r.parked())
			})
		}
	})
}

func TestAnErrorHookThatFailsLeavesNothingButBothCauses(t *testing.T) {
	t.Parallel()
	hooks := []struct {
		name, cause string
		attempts    int
		hook        func(error) error
	}{
		{"it passes the error on", "jammed", 1, func(err error) error { return err }},
		{"it has an error of its own", "no refunds", 2, func(error) error { return errors.New("no refunds") }},
		{"it panics", "panic: spilt", 2, func(error) error { panic("spilt") }},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, h := range hooks {
			t.Run(h.name, func(t *testing.T) {
				var r *tabRig
				r = newTabRig(t, db, tabConfig{MaxAttempts: 2, OnError: func(_ context.Context, turn *tabTurn, err error) error {
					r.send(turn, "discarded")
					return h.hook(err)
				}})
				r.script("bad", func(context.Context, *tabTurn) error { return onceward.Permanent(errTab) })
				r.post("open", "k", "bad")
				letter := r.soleParked(h.cause)
				require.Contains(t, letter.Error, "jammed")
				require.Equal(t, h.attempts, letter.Attempts)
				require.Empty(t, r.sent())
				require.Zero(t, r.count("sagas"))
			})
		}
	})
}

func TestAMessageUnfitForAProcessIsParkedAtOnce(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range []struct{ name, topic, payload, cause string }{
			{"not JSON", "open", `{"Key`, "does not fit"},
			{"the wrong shape", "open", `{"Key": 7}`, "does not fit"},
			{"a payload on which the key function panics", "open", `null`, "panic"},
			{"no key", "open", `{}`, "saga key is required"},
			{"a long key", "open", `{"Key": "` + tooLongForATab[:256] + `"}`, "saga key"},
			{"a key with a NUL", "open", `{"Key": "a\u0000"}`, "NUL"},
			{"an oversized payload", "open", `{"Key": "k", "Note": "` + tooLongForATab + `"}`, "message payload"},
			{"an unknown topic", "shut", `{"Key": "k"}`, "no route"},
			{"a time-out that no worker fired", "timeout:bell", `"ring"`, "no route"},
		} {
			t.Run(c.name, func(t *testing.T) {
				r := newTabRig(t, db, tabConfig{})
				r.post("open", "k", "first")
				instance, _ := r.get("k")
				require.NoError(t, r.Handle(t.Context(), onceward.Message{
					ID: "bad", Topic: c.topic, Key: "k", Payload: []byte(c.payload),
					Headers: map[string]string{"onceward-saga-id": instance.ID},
				}))
				require.Equal(t, c.payload, string(r.soleParked(c.cause).Message.Payload))
				r.post("add", "k", "next")
				require.Equal(t, "first next", r.notes("k"))
			})
		}
	})
}

func TestAStateThatNoLongerFitsParksItsMessagesUntilTheyAreReplayed(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{OnError: func(context.Context, *tabTurn, error) error { return nil }})
		testdb.Start(t, r.worker.Run)
		r.post("open", "k", "first")
		db.Exec(t, `UPDATE {sagas} SET state = $1`, []byte(`{"Notes": 7}`))
		r.post("add", "k", "second")
		r.soleParked("the stored state does not fit")
		r.post("open", "other", "soup")
		require.Equal(t, "soup", r.notes("other"))

		db.Exec(t, `UPDATE {sagas} SET state = $1 WHERE key = 'k'`, []byte(`{"Notes": ["fixed"]}`))
		r.replay("second")
		r.post("add", "k", "second")
		require.Equal(t, "fixed second", r.notes("k"))
	})
}

func TestAProcessHandlerHasADeadlineAndShutdownIsNoFailure(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newTabRig(t, db, tabConfig{MaxAttempts: 1, OnError: func(context.Context, *tabTurn, error) error {
			t.Error("shutdown reached the error hook")
			return nil
		}})
		ctx, shutDown := context.WithCancel(t.Context())
		defer shutDown()
		r.script("tea", func(ctx context.Context, _ *tabTurn) error {
			deadline, _ := ctx.Deadline()
			assert.WithinRange(t, deadline, time.Now().Add(-time.Hour), time.Now().Add(30*time.Second))
			shutDown()
			return ctx.Err()
		})
		require.ErrorIs(t, r.Handle(ctx, tabMessage("open", "k", "tea")), context.Canceled)
		r.on("tea", func(*tabTurn) {})
		r.post("open", "k", "tea")
		require.Equal(t, "tea", r.notes("k"))
	})
}
