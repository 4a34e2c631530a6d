package outbox

import (
	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/internal/work/probation"
)

// entry is a row in memory.
type entry struct {
	outboxdb.Row
	outage bool // the try before found the destination down

	// from is the lowest seq that an unread row of its key could have, as it was read.
	from int64

	// err is why the last try failed.
	err     error
	verdict blame.Verdict

	// trial is set if it was found guilty, and is to be ended once it is parked.
	trial *probation.Trial
}

func (e *entry) load() load { return rowLoad(e.Size) }

func (e *entry) metOutage() bool { return e.verdict.Cause == blame.Outage }

func (e *entry) delivered() bool { return e.verdict.Outcome == onceward.OutcomeDone }

// putOff gives e the verdict of a try that the relay stopped or never made.
func (e *entry) putOff(why error) {
	e.err, e.verdict = why, blame.Verdict{Outcome: onceward.OutcomeDeferred, Attempts: e.Attempts}
	e.verdict.Cause = blame.Interruption
}
