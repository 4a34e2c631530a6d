// Package outboxdb owns the outbox's tables: the messages that wait for their
// first try, those that are held for a time or for an operator, and the relays.
package outboxdb

import (
	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// What relays watch.
const (
	// Subject is woken by a new message.
	Subject = "outbox"

	// HeldSubject is woken when a held row becomes due sooner than a relay expects.
	HeldSubject = "outbox-held"
)

// Shards is the number of parts into which relays divide the outbox. A key's
// shard is stored, so neither this nor the hash can change. A set of shards is a
// mask, with bit n for shard n.
const Shards = 64

// Table is the outbox in one database.
type Table struct {
	core *storage.Core
	sql  statements
}

// New returns the outbox in core.
func New(core *storage.Core) Table {
	return Table{core, dialect.Choose[statements](core.Dialect, postgres{}, sqlite{})}
}

// statements is the SQL that differs between dialects.
type statements interface {
	// insert keeps the messages' order, and insertAfter puts them after s.
	insert(msgs []onceward.Message) driver.Op
	insertAfter(s driver.Statement, msgs []onceward.Message) driver.Op

	// delay writes nothing if the seq that it draws is taken, unless displaced is set.
	delay(m onceward.Message, micros int64, displaced bool, written *int64) driver.Op
	promote(owner string, seqs []int64, promoted *int64) driver.Op
	fail(owner string, f failures) driver.Op

	// stamps is $3 of a statement on those rows.
	stamps(r rowSet) any

	queries() *queries

	// testLog is the DDL that keeps {test_log} filled.
	testLog() []string
}

// queries is the SQL whose arguments and results are the same in every dialect.
type queries struct {
	lockOwner string // keeps $1 from being evicted until the transaction ends
	probe     string
	idleProbe string
	read      string
	readHeld  string
	prolong   string
	fetch     string
	parked    string
	displace  string
	hold      string
	delete    string
	release   string
	trace     string
}

const (
	stored = `created_at, shard, id, topic, key, correlation_id, envelope, payload`

	// owned is the check of a relay's every write. $1 is its token.
	owned = `EXISTS (SELECT 1 FROM {outbox_relays} WHERE owner = $1)`

	size = `length(envelope) + length(payload)`
)

// pager returns a query for columns of a table's rows that meet a condition, in an
// order, as far as a number of rows and a budget of bytes go. The row that passes the
// budget is the last. The condition can call the table o.
type pager func(columns, table, where, order, rows, bytes string) string

// State is why a row is held. The values are stored.
type State string

// The states of a held row.
const (
	Delayed   State = "delayed"
	Retrying  State = "retrying"
	Parked    State = "parked"
	Discarded State = "discarded"
)

// Row is a stored message.
type Row struct {
	Seq     int64
	Shard   int
	Size    int // of the envelope and the payload
	Message onceward.Message

	// State is empty for a row that is not held.
	State    State
	Attempts int

	// Damage is why the message's envelope cannot be read, if it cannot.
	Damage error
}

// Held reports whether r has left the outbox, to wait for a time or for an operator.
func (r *Row) Held() bool { return r.State != "" }

// scanner returns a function that reads a row into r: seq and the stored
// columns, and then the rest into more.
func (r *Row) scanner(more ...any) func(driver.Row) error {
	var packed []byte
	m := &r.Message
	dest := append([]any{&r.Seq, driver.Time(&m.CreatedAt), &r.Shard, &m.ID, &m.Topic, &m.Key, &m.Origin.CorrelationID, &packed, &m.Payload}, more...)
	return func(row driver.Row) error {
		*r = Row{}
		if err := row.Scan(dest...); err != nil {
			return err
		}
		r.Size, r.Damage = len(packed)+len(m.Payload), envelope.Unpack(packed, m)
		return nil
	}
}
