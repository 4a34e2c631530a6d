package conformance

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func mark(id, owner string) dedupdb.Mark {
	return dedupdb.Mark{ID: id, Group: "group", Owner: owner, Retention: forever}
}

func TestDedup(t *testing.T) {
	commit := func(*storage.Txn[testdb.Tx]) error { return nil }
	hold(t, []contract{
		{"one transaction marks a message, and the rest then see its mark", func(t *testing.T, s site) {
			table := dedupdb.New(s.core)
			for _, id := range lookalikes {
				seen := race(t, func(string) ([]dedupdb.Claim, error) {
					var claim dedupdb.Claim
					first := func() storage.Op { claim = dedupdb.Claim{}; return table.Mark(mark(id, ""), &claim) }
					err := s.transact(t.Context(), first, func(txn *storage.Txn[testdb.Tx]) error {
						return s.db.Exec(t.Context(), txn.Tx, table.Read(mark(id, ""), &claim))
					})
					return []dedupdb.Claim{claim}, err
				})
				want := slices.Repeat([]dedupdb.Claim{{State: dedupdb.Done}}, rivals)
				want[0].Won = true
				assert.ElementsMatch(t, want, seen, id)
			}
		}},
		{"batches that overlap win each message once", func(t *testing.T, s site) {
			assert.ElementsMatch(t, lookalikes, race(t, func(owner string) (won []string, _ error) {
				var batch []dedupdb.Mark
				for _, id := range lookalikes {
					batch = slices.Insert(batch, int(owner[len(owner)-1])%(len(batch)+1), mark(id, ""))
				}
				err := s.transact(t.Context(), func() storage.Op {
					won = nil
					return dedupdb.New(s.core).MarkNew(batch, dedupdb.Done, func(id string) { won = append(won, id) })
				}, commit)
				return won, err
			}))
		}},
		{"a lease has one owner, and one that has lost it changes nothing", func(t *testing.T, s site) {
			table, ctx := dedupdb.New(s.core), t.Context()
			claim := func(round string) dedupdb.Mark {
				won := race(t, func(owner string) ([]dedupdb.Mark, error) {
					got, err := table.Claim(ctx, mark("m", owner+round), time.Hour)
					return only(mark("m", owner+round), got.Won), err
				})
				require.Len(t, won, 1)
				return won[0]
			}
			first := claim("a")
			s.core.Advance(2 * time.Hour)
			second, done := claim("b"), dedupdb.Settlement{State: dedupdb.Done, Attempts: 1}
			must(t, false)(table.Renew(ctx, first, time.Hour))
			must(t, false)(table.Settle(ctx, first, done))
			must(t, true)(table.Renew(ctx, second, time.Hour))
			for range 2 {
				must(t, true)(table.Settle(ctx, second, done))
			}
		}},
		{"a parked message is kept whole, and outlives its retention", func(t *testing.T, s site) {
			table, ctx := dedupdb.New(s.core), t.Context()
			m := onceward.Message{ID: "m", Topic: "t\x00", Headers: map[string]string{"a": "\xff"}, Payload: []byte{0, 255}}
			must(t, true)(table.SettleUnleased(ctx, mark("m", "owner"), dedupdb.Settlement{State: dedupdb.Parked, Attempts: 1, Message: m}, 0))
			s.core.Advance(2 * forever)
			pruned, err := table.Prune(ctx)
			require.NoError(t, err)
			assert.Zero(t, pruned)
			require.NoError(t, table.Replay(ctx, "group", "m"))
			require.ErrorIs(t, table.Replay(ctx, "group", "m"), onceward.ErrNotFound)
			next, err := table.NextReplay(ctx, "group")
			require.NoError(t, err)
			assert.Equal(t, m, next.Message)
		}},
	})
}
