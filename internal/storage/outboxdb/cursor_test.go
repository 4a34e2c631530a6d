package outboxdb

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// Transactions draw seqs and end in any order, between any probes and reads.
func TestTheFloorPassesNoRowThatIsUnreadOrMayStillCommit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			c      Cursor
			drawn  int64
			open   = map[int64]bool{}
			unread []int64
		)
		probe := func(*rapid.T) {
			var writers []string
			for seq := range open {
				writers = append(writers, fmt.Sprint(seq))
			}
			c.probed(slices.Max(append([]int64{c.highest}, unread...)), drawn, writers)
		}
		read := func(limit int) {
			slices.Sort(unread)
			n, last := min(limit, len(unread)), int64(0)
			if n > 0 {
				last = unread[n-1]
			}
			unread = unread[n:]
			c.read(last, n < limit)
		}
		t.Repeat(map[string]func(*rapid.T){
			"enqueue": func(*rapid.T) { drawn++; open[drawn] = true },
			"end": func(t *rapid.T) {
				if len(open) == 0 {
					t.Skip("no transaction is open")
				}
				seq := rapid.SampledFrom(slices.Sorted(maps.Keys(open))).Draw(t, "seq")
				if delete(open, seq); rapid.Bool().Draw(t, "commit") {
					unread = append(unread, seq)
				}
			},
			"probe": probe,
			"read":  func(t *rapid.T) { read(rapid.IntRange(1, 3).Draw(t, "limit")) },
			"": func(t *rapid.T) {
				for _, seq := range slices.AppendSeq(slices.Clone(unread), maps.Keys(open)) {
					require.Less(t, c.floor, seq)
				}
			},
		})

		clear(open)
		probe(t)
		read(len(unread) + 1)
		require.Equal(t, c.highest, c.floor, "with no writer left, the floor catches up")
	})
}
