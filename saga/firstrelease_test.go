package saga_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// What the first release sends, less the columns that do not matter here.
const (
	firstReleaseClaim  = `SELECT key FROM {sagas} WHERE kind = 'order' AND due_at <= {now}`
	firstReleaseResume = `UPDATE {sagas} SET status = 'running', due_at = {now} WHERE key = $1`
	firstReleaseCancel = `UPDATE {sagas} SET cancelled = true, status = CASE WHEN status = 'waiting' THEN 'cancelled' ELSE status END,
		due_at = CASE WHEN status = 'waiting' THEN NULL WHEN owner = '' THEN {now} ELSE due_at END WHERE key = $1`
)

func TestTheFirstReleaseLeavesAloneWhatItCannotRun(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		gate := newStepGate()
		r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{"a": gate.hold})
		s := r.define("order", r.step("a"), r.approve())
		stop := r.run()
		stepStart(t, s, "leased")
		testdb.Receive(t, gate.reached)
		stepStart(t, s, "waiting")
		r.reaches("order", "waiting", saga.StatusWaiting, "approve")

		before := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		stepStart(t, before.define("order", r.step("a")), "plain")
		stepDone(t, s, "plain") // it keeps its own steps on the new definition
		later := db.Reopen(t, stepQuiet)
		later.Core().Advance(2 * stepLease)
		assert.Empty(t, testdb.Column[string](t, later, firstReleaseClaim), "neither a lapsed lease nor a deadline is due")
		close(gate.open)
		stop()

		stepStart(t, s, "new")
		stepStart(t, before.define("other", r.step("a")), "its own")
		assert.Empty(t, testdb.Column[string](t, later, firstReleaseClaim))
		for _, sql := range []string{firstReleaseCancel, firstReleaseResume} {
			require.NoError(t, db.Core().Run(t.Context(), driver.SQL(sql, "its own")))
			for _, key := range []string{"waiting", "new"} {
				require.Regexp(t, "needs.a.newer.release", db.Core().Run(t.Context(), driver.SQL(sql, key)), key)
			}
		}
	})
}
