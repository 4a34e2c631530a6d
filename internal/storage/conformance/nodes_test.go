package conformance

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage/nodedb"
)

func TestNodes(t *testing.T) {
	hold(t, []contract{
		{"a node id has one owner", func(t *testing.T, s site) {
			assert.ElementsMatch(t, []int{5, 6, 7}, race(t, func(owner string) ([]int, error) {
				node, found, err := nodedb.New(s.core).Claim(t.Context(), owner, forever, 5, 7)
				return only(node.ID, found), err
			}))
		}},
		{"the next owner gets the highest mark, and the last changes nothing", func(t *testing.T, s site) {
			table, ctx := nodedb.New(s.core), t.Context()
			claim := func(owner string) (highWater int64) {
				s.core.Advance(2 * forever)
				node, found, err := table.Claim(ctx, owner, forever, 0, 0)
				must(t, true)(found, err)
				return node.HighWater
			}
			claim("first")
			must(t, true)(table.Renew(ctx, 0, "first", forever, 200))
			must(t, true)(table.Renew(ctx, 0, "first", forever, 100))
			assert.EqualValues(t, 200, claim("second"))
			must(t, false)(table.Renew(ctx, 0, "first", forever, 300))
			require.NoError(t, table.Release(ctx, 0, "first", 1))
			assert.EqualValues(t, 200, claim("third"))
		}},
	})
}
