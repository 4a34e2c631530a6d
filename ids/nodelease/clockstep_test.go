package nodelease_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/ids/nodelease"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestIDsKeepRisingWhenTheDatabasesClockStepsBackUnderARunningGenerator(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	for _, tt := range []struct {
		name string
		then string // what befalls the lease after the step
	}{
		{"it renews its lease", ""},
		{"it loses its lease, and takes the same node again", `UPDATE {node_leases} SET owner = '', expires_at = {time 0} WHERE owner <> ''`},
		{"it loses its lease, and takes a node that has no mark", `UPDATE {node_leases} SET owner = 'another' WHERE owner <> ''`},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				// It starts ahead, so that ids dated by this machine's clock show.
				db.Core().Advance(day)
				r := start(t, db, nodelease.Config{LeaseTime: short})
				last := r.next(t)
				require.WithinDuration(t, time.Now().Add(day), last.Time(), testdb.Patience)

				db.Core().Advance(-2 * day)
				if tt.then != "" {
					db.Exec(t, tt.then)
				}
				// An id past this mark needs time that was reserved after the step.
				reserved := testdb.Column[int64](t, db, `SELECT max(high_water) FROM {node_leases}`)[0]
				tick := time.Tick(time.Millisecond)
				for giveUp := time.Now().Add(testdb.Patience); last.Time().UnixMilli() <= reserved; <-tick {
					require.True(t, time.Now().Before(giveUp), "the ids stopped keeping time")
					id := r.next(t)
					require.Greater(t, id, last)
					last = id
				}
				require.GreaterOrEqual(t, highWater(t, db, last.Node()), last.Time().UnixMilli(), "the next holder could repeat an id")
			})
		})
	}
}
