package inspect_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestLettersAreOneListAtEveryPageSize(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		ctx, letters := t.Context(), inspect.New(db.Store).DeadLetters
		check := func(from inspect.Source, want ...string) {
			t.Helper()
			for limit := 1; limit <= len(want)+1; limit++ {
				var got []string
				for page := (onceward.Page{Limit: limit}); ; {
					list, next, err := letters.List(ctx, from, page)
					require.NoError(t, err)
					require.Len(t, list, min(limit, len(want)-len(got)))
					for _, l := range list {
						got = append(got, l.Group+":"+l.Message.ID)
					}
					require.Equal(t, len(got) == len(want), next == "", "a cursor is given exactly when there is more")
					if page.After = next; next == "" {
						break
					}
				}
				assert.Equal(t, want, got, "%+v in pages of %d", from, limit)
			}
		}
		check(inspect.Source{})
		brokenshop.Park(t, db, "", "no", brokenshop.Messages("m", 2)...)
		check(inspect.Source{}, ":m-0", ":m-1")
		brokenshop.Park(t, db, "b", "no", brokenshop.Messages("m", 2)...)
		brokenshop.Park(t, db, "a", "no", brokenshop.Messages("m", 1)...)
		check(inspect.Source{}, ":m-0", ":m-1", "b:m-0", "b:m-1", "a:m-0")
		check(inspect.Source{Outbox: true}, ":m-0", ":m-1")
		check(inspect.Source{Group: "b"}, "b:m-0", "b:m-1")

		groups, err := letters.Groups(ctx, "m-0")
		require.NoError(t, err)
		assert.Equal(t, []string{"", "a", "b"}, groups)
		require.NoError(t, letters.Replay(ctx, "", "m-0"))
		require.NoError(t, letters.Replay(ctx, "a", "m-0"))
		require.NoError(t, letters.Discard(ctx, "", "m-1"))
		require.NoError(t, letters.Discard(ctx, "b", "m-1"))
		check(inspect.Source{}, "b:m-0")
		groups, err = letters.Groups(ctx, "m-0")
		require.NoError(t, err)
		assert.Equal(t, []string{"b"}, groups)

		for _, cursor := range []string{"x", "cx"} {
			_, _, err = letters.List(ctx, inspect.Source{}, onceward.Page{After: cursor})
			require.ErrorIs(t, err, onceward.ErrInvalid)
		}
		_, _, err = letters.List(ctx, inspect.Source{Outbox: true, Group: "a"}, onceward.Page{})
		require.ErrorIs(t, err, onceward.ErrInvalid)
	})
}
