package sagadb

import (
	"time"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Effects is what the checkpoint of an instance with a flow can do besides.
type Effects struct {
	// Suspend has a released instance wait for its deadline or a cancel, and if
	// Listen is set for any news since Wakes was read.
	Suspend, Listen bool

	// Begin is the wait that begins now. It lasts for as long as Phase.Begun is set.
	Begin *Wait

	// Used is a signal that is spent. The event has its ids.
	Used *Signal

	// TellParent wakes the parent, as the instance's settling always does.
	TellParent bool

	// Wake and Undo are children to wake, and to have undone. The branches in Refresh
	// are first given the instance's state.
	//
	// These take effect even if the version does not hold. So ask for them only on
	// grounds that no later owner could find otherwise.
	Wake, Undo, Refresh []string
}

// Wait is how long an instance waits. The zero Wait has no deadline.
type Wait struct {
	For   time.Duration
	Until time.Time
}

// SendsNews reports whether c leaves news for another instance.
func (c *Checkpoint) SendsNews() bool { return c.tellsParent() || len(c.Wake)+len(c.Undo) > 0 }

func (c *Checkpoint) tellsParent() bool {
	return c.Parent != "" && (c.TellParent || c.Status.Settled())
}

// What a save does to waits_since and waits_until.
const (
	waitOver int64 = iota
	waitGoesOn
	waitFor
	waitUntil
	waitForEver
)

// flowColumns is the columns of a flowRow.
const flowColumns = saveColumns + `, plan text, flow text, suspend bigint, listen bigint, wakes bigint, cancelled bigint,
	wait bigint, until bigint, signal_saga text, signal_name text, signal_id text, correlation_id text`

// usedName is the place of signal_name among them.
const usedName = 26

const (
	newUntil = `CASE c.wait WHEN 1 THEN s.waits_until WHEN 2 THEN {after c.until} WHEN 3 THEN {time c.until} END`

	// flowSet writes a flowRow c to its instance s. News or a cancel that came since
	// the owner last looked makes a suspended instance due at once.
	flowSet = `version = s.version + 1, updated_at = {now}, status = c.status, step = c.step,
		attempts = c.attempts, doubt = c.doubt = 1, no_return = c.no_return = 1,
		failed_step = c.failed_step, failure = c.failure, error = c.error,
		state = CASE WHEN length(c.state) = 0 THEN s.state ELSE c.state END,
		owner = CASE WHEN c.kept = 1 THEN s.owner ELSE '' END,
		expires_at = CASE WHEN c.expires >= 0 THEN {after c.expires} END,
		plan = c.plan, flow = c.flow, listening = c.listen = 1,
		waits_since = CASE c.wait WHEN 0 THEN NULL WHEN 1 THEN s.waits_since ELSE {now} END,
		waits_until = ` + newUntil + `,
		due_at = CASE
			WHEN c.suspend = 1 THEN CASE
				WHEN c.listen = 1 AND s.wakes <> c.wakes OR s.cancelled AND c.cancelled = 0 OR ` + newUntil + ` < {now} THEN {now}
				ELSE ` + newUntil + ` END` + hide + `
			WHEN c.due >= 0 THEN {after c.due}` + hide + `
			WHEN c.kept = 1 AND s.flow = '' THEN s.due_at` + hide + `
			WHEN c.kept = 1 THEN s.due_at END`
)

// flowRow returns c as a row for statements.saveFlows.
func (c *Checkpoint) flowRow() []any {
	wait, until := waitForEver, int64(0)
	switch {
	case !c.Flow.Phase.Begun:
		wait = waitOver
	case c.Begin == nil:
		wait = waitGoesOn
	case c.Begin.For > 0:
		wait, until = waitFor, c.Begin.For.Microseconds()
	case !c.Begin.Until.IsZero():
		wait, until = waitUntil, c.Begin.Until.UnixMicro()
	}
	var used Signal
	if c.Used != nil {
		used = *c.Used
	}
	return append(c.saveRow(), c.Plan, c.Flow.text(), driver.Bit(c.Suspend), driver.Bit(c.Listen), c.Wakes, driver.Bit(c.Cancelled),
		wait, until, c.SagaID(), used.Name, used.ID, used.Origin.CorrelationID)
}

// saveFlows saves instances that have flows, with their effects.
func (t Table) saveFlows(checkpoints []*Checkpoint, written func(driver.Row) error) driver.Op {
	var (
		rows              [][]any
		wake, undo, ended []string
		after             driver.Ops
	)
	for _, c := range checkpoints {
		rows, wake, undo = append(rows, c.flowRow()), append(wake, c.Wake...), append(undo, c.Undo...)
		if c.tellsParent() {
			wake = append(wake, c.Parent)
		}
		if len(c.Refresh) > 0 {
			after = append(after, driver.SQL(`UPDATE {sagas} SET state = $2 WHERE id `+t.sql.among()+` AND status || '' = 'done'`, c.Refresh, c.State))
		}
		if c.Status.Ended() && !c.IsBranch() {
			ended = append(ended, c.ID)
		}
		if c.Status.Ended() && c.Parent == "" && c.Flow.Forked {
			after = append(after, driver.SQL(expireFamilySQL, c.ID))
		}
	}
	return driver.Ops{
		t.sql.saveFlows(rows, written), after, t.wake(wake, `false`, ``), t.wake(undo, `true`, ``),
		// A statement of its own sees the signals whose news came while the save waited.
		t.wake(ended, `false`, ` AND EXISTS (SELECT 1 FROM {saga_signals} WHERE saga_id = s.id AND state = 'kept')`),
	}
}
