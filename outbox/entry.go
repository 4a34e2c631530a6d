package outbox

import (
	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/work/blame"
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
}

func (e *entry) metOutage() bool { return e.verdict.Cause == blame.Outage }

func (e *entry) delivered() bool { return e.verdict.Outcome == onceward.OutcomeDone }
