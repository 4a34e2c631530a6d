package inspect_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestWaitingMessagesArePagedWithWhatIsBehindThem(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		in, ctx := inspect.New(db.Store), t.Context()
		keyed := func(id, key string) onceward.Message { return onceward.Message{ID: id, Topic: "t", Key: key} }
		brokenshop.Retry(t, db, errors.New("not yet"), keyed("a", `k"1`), keyed("b", ""))
		brokenshop.Retry(t, db, onceward.Unavailable(errors.New("down")), keyed("c", "k2"))
		brokenshop.Enqueue(t, db, keyed("", `k"1`), keyed("", ""), keyed("", "k2"), keyed("", `k"1`))
		for id, hours := range map[string]time.Duration{"x": 1, "y": 2, "z": 3000} {
			brokenshop.Delay(t, db, hours*time.Hour, keyed(id, "k2"))
		}

		for delayed, want := range map[bool][]string{false: {"a 2 false", "b 0 false", "c 1 true"}, true: {"x 0 false", "y 0 false", "z 0 false"}} {
			var got []string
			for page := (onceward.Page{Limit: 2}); got == nil || page.After != ""; {
				list, next, err := in.ListWaiting(ctx, delayed, page)
				require.NoError(t, err)
				require.NotEmpty(t, list)
				for _, w := range list {
					got = append(got, fmt.Sprint(w.ID, " ", w.Behind, " ", w.Outage))
					assert.False(t, w.BehindCut)
				}
				page.After = next
			}
			assert.Equal(t, want, got)
			for _, cursor := range []string{"x", "1.x", "1.9223372036854775807"} {
				_, _, err := in.ListWaiting(ctx, delayed, onceward.Page{After: cursor})
				require.ErrorIs(t, err, onceward.ErrInvalid, cursor)
			}
		}

		w, _, err := in.GetWaiting(ctx, "a")
		require.NoError(t, err)
		assert.EqualValues(t, 2, w.Behind)
		cut := []inspect.Waiting{w}
		require.NoError(t, outboxdb.New(db.Core()).CountBehind(ctx, cut, 3))
		assert.EqualValues(t, 1, cut[0].Behind)
		assert.True(t, cut[0].BehindCut)
	})
}

func TestASagaIsRetriedSinceItsActionFirstFailed(t *testing.T) {
	t.Parallel()
	// Times are in hours ago.
	type event struct {
		ago        int64
		kind, step string
	}
	cases := []struct {
		name, status string
		updated      int64
		history      []event
		want         float64
	}{
		{"a step", "running", 1, []event{{9, "failed", "a"}, {8, "done", "a"}, {5, "failed", "b"}, {2, "failed", "b"}}, 5},
		{"an undo", "undoing", 1, []event{{9, "failed", "b"}, {4, "undo_failed", "b"}}, 4},
		{"an error that keeps changing", "running", 1, append([]event{{9, "failed", "a"}, {8, "done", "a"}, {7, "failed", "b"}}, slices.Repeat([]event{{1, "failed", "b"}}, 55)...), 7},
		{"a new error after a resume", "running", 1, []event{{9, "failed", "b"}, {3, "resumed", "b"}, {2, "failed", "b"}}, 2},
		{"the same error after a resume", "running", 1, []event{{9, "failed", "b"}, {3, "resumed", "b"}}, 3},
		{"an undo with its step's error", "undoing", 1, []event{{6, "failed", "c"}}, 6},
		{"not an undo's first try", "undoing", 7, []event{{6, "failed", "c"}}, 0},
		{"not a stuck saga", "stuck", 1, []event{{6, "failed", "b"}}, 0},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		in, ctx := inspect.New(db.Store), t.Context()
		id, hour := brokenshop.RetrySaga(t, db, "k", "no"), -time.Hour.Microseconds()
		for _, tt := range cases {
			db.Exec(t, `UPDATE {sagas} SET status = $1, step = 'b', owner = 'a worker', updated_at = {after $2}`, tt.status, tt.updated*hour)
			db.Exec(t, `DELETE FROM {saga_history}`)
			for _, e := range tt.history {
				db.Exec(t, `INSERT INTO {saga_history} (at, saga_id, event, step) VALUES ({after $1}, $2, $3, $4)`, e.ago*hour, id, e.kind, e.step)
			}
			status, err := in.Status(ctx)
			require.NoError(t, err)
			assert.InDelta(t, tt.want, status.OldestRetryingSaga.Hours(), 0.4, tt.name)
			list, _, err := in.Sagas.List(ctx, saga.Filter{Retrying: true}, onceward.Page{})
			require.NoError(t, err)
			assert.Equal(t, tt.want > 0, len(list) == 1, tt.name)
			retries, err := in.SagaRetries(ctx, list...)
			require.NoError(t, err)
			assert.InDelta(t, tt.want, retries[id].For.Hours(), 0.4, tt.name)
		}
	})
}
