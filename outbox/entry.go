package outbox

import (
	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/blame"
)

// entry is a row in memory.
type entry struct {
	seq      int64
	shard    int
	size     int // of the envelope and the payload
	message  onceward.Message
	state    string // of a held row; empty for a row of the outbox
	attempts int
	outage   bool // the try before found the destination down

	// from is the lowest seq that an unread row of its key could have, as it was read.
	from int64

	// err is why the row cannot be read, and after a try why that failed.
	err     error
	verdict blame.Verdict
}

// scanner returns a function that reads a row into e: seq and the stored
// columns, and then the rest into more.
func (e *entry) scanner(more ...any) func(storage.Row) error {
	var packed []byte
	m := &e.message
	dest := append([]any{&e.seq, storage.Time(&m.CreatedAt), &e.shard, &m.ID, &m.Topic, &m.Key, &m.Origin.CorrelationID, &packed, &m.Payload}, more...)
	return func(row storage.Row) error {
		*e = entry{}
		if err := row.Scan(dest...); err != nil {
			return err
		}
		e.size = len(packed) + len(m.Payload)
		e.err = onceward.Permanent(envelope.Unpack(packed, m))
		return nil
	}
}

func (e *entry) held() bool { return e.state != "" }

func (e *entry) metOutage() bool { return e.verdict.Cause == blame.Outage }

func (e *entry) delivered() bool { return e.verdict.Outcome == onceward.OutcomeDone }
