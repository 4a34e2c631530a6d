package saga_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
)

// write puts a row in the outbox through the turn's transaction, so that sent shows it.
func (r *tabRig) write(ctx context.Context, turn *tabTurn, topic string) error {
	return saga.InTurn(ctx, turn, func(tx testdb.Tx) error {
		return outbox.New(r.db.Store).Enqueue(ctx, tx, onceward.Message{Topic: topic, Key: r.kind})
	})
}

func rawInTurn(ctx context.Context, turn *tabTurn, statement string) error {
	return saga.InTurn(ctx, turn, func(tx testdb.Tx) error { return tx.Raw(ctx, statement) })
}

func TestWhatAHandlerWritesCommitsOnlyWithItsTurn(t *testing.T) {
	t.Parallel()
	// hiding is a handler that makes a lasting failure of any error.
	hiding := func(statement string) tabScript {
		return func(ctx context.Context, turn *tabTurn) error {
			return onceward.Permanent(errors.New(rawInTurn(ctx, turn, statement).Error()))
		}
	}
	cases := []struct {
		name     string
		then     tabScript // follows two writes, on the first try
		postgres bool
		told     string // to the error hook, whose write then stands alone
	}{
		{name: "it succeeds", then: func(context.Context, *tabTurn) error { return nil }},
		{name: "it fails", told: "jammed", then: func(context.Context, *tabTurn) error { return errTab }},
		{name: "it panics in the transaction", told: "panic", then: func(ctx context.Context, turn *tabTurn) error {
			return saga.InTurn(ctx, turn, func(testdb.Tx) error { panic("no") })
		}},
		{name: "it leaves what cannot be stored", told: "gong", then: func(_ context.Context, turn *tabTurn) error {
			turn.RequestTimeout("gong", 0, nil)
			return nil
		}},
		{name: "it ignores a statement that failed", told: "nonsense", then: func(ctx context.Context, turn *tabTurn) error {
			_ = rawInTurn(ctx, turn, `SELECT nonsense`)
			return rawInTurn(ctx, turn, `SELECT 1`)
		}},
		{name: "it ignores its own error", told: "jammed", then: func(ctx context.Context, turn *tabTurn) error {
			_ = saga.InTurn(ctx, turn, func(testdb.Tx) error { return errTab })
			return nil
		}},
		{name: "it asks for another type of transaction", told: "for a *int, and the database's transaction is a testdb.Tx", then: func(ctx context.Context, turn *tabTurn) error {
			return saga.InTurn(ctx, turn, func(*int) error { return nil })
		}},
		{name: "an outage is retried, unseen by the hook", then: func(ctx context.Context, turn *tabTurn) error {
			return saga.InTurn(ctx, turn, func(testdb.Tx) error { return onceward.Unavailable(errTab) })
		}},
		{name: "so is a conflict", postgres: true, then: hiding(`DO $$ BEGIN RAISE serialization_failure; END $$`)},
		{name: "so is a lost connection", postgres: true, then: hiding(`SELECT pg_terminate_backend(pg_backend_pid())`)},
		{name: "so is one that only the undoing of its writes finds", postgres: true, then: func(ctx context.Context, turn *tabTurn) error {
			return onceward.Permanent(saga.InTurn(ctx, turn, func(tx testdb.Tx) error {
				_ = tx.Raw(ctx, `SELECT pg_terminate_backend(pg_backend_pid())`)
				return errTab
			}))
		}},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		db, _ = observedTabs(t, db)
		for _, c := range cases {
			if c.postgres && !db.Postgres() {
				continue
			}
			t.Run(c.name, func(t *testing.T) {
				var r *tabRig
				var told []string
				r = newTabRig(t, db, tabConfig{MaxAttempts: 1, OnError: func(ctx context.Context, turn *tabTurn, err error) error {
					told = append(told, err.Error())
					return r.write(ctx, turn, "hook")
				}})
				tries := 0
				r.script("tea", func(ctx context.Context, turn *tabTurn) error {
					err := errors.Join(r.write(ctx, turn, "one"), r.write(ctx, turn, "two"))
					if tries++; tries > 1 || err != nil {
						return err
					}
					return c.then(ctx, turn)
				})
				r.post("open", "k", "tea")
				r.post("open", "k", "tea")
				assert.Empty(t, r.parked())
				if c.told == "" {
					assert.Empty(t, told)
					assert.Equal(t, "one two", r.sent())
				} else {
					assert.Contains(t, strings.Join(told, " "), c.told)
					assert.Equal(t, "hook", r.sent())
				}
			})
		}

		t.Run("the other hooks write too, and a Turn that is kept cannot", func(t *testing.T) {
			var r *tabRig
			var kept *tabTurn
			r = newTabRig(t, db, tabConfig{
				OnNotFound: func(ctx context.Context, turn *tabTurn, _ saga.NotFound[tab]) error {
					return r.write(ctx, turn, "unknown")
				},
				OnCancel: func(ctx context.Context, turn *tabTurn) error { return r.write(ctx, turn, "cancelled") },
			})
			r.post("add", "k", "early")
			r.on("tea", func(turn *tabTurn) { kept = turn })
			r.post("open", "k", "tea")
			require.ErrorIs(t, r.write(t.Context(), kept, "late"), onceward.ErrInvalid)
			r.cancel("k")
			r.runHooks()
			assert.Equal(t, "unknown cancelled", r.sent())
		})
	})
}
