package sagadb

import (
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/codec/envelope"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Status is saga.Status, where its values are documented. They are stored.
type Status string

// The statuses.
const (
	Running   Status = "running"
	Undoing   Status = "undoing"
	Stuck     Status = "stuck"
	Waiting   Status = "waiting"
	Done      Status = "done"
	Undone    Status = "undone"
	Cancelled Status = "cancelled"
)

// Active reports whether a worker has something to do.
func (s Status) Active() bool { return s == Running || s == Undoing }

// Ended reports whether nothing more will happen.
func (s Status) Ended() bool { return s == Done || s == Undone || s == Cancelled }

// Settled reports whether there is a result for a caller who waits.
func (s Status) Settled() bool { return s.Ended() || s == Stuck }

// Record is an instance's row. The migration explains its columns. A read that
// finds none leaves its ID empty.
type Record struct {
	ID, Kind, Key string
	Owner         string
	Plan          string
	Fingerprint   []byte
	Origin        onceward.Origin

	Version    int64
	Status     Status
	Step       string
	Attempts   int
	Doubt      bool
	NoReturn   bool
	Cancelled  bool
	FailedStep string
	Failure    []byte
	LastError  string
	State      []byte

	Parent string
	Flow   Flow
	Wakes  int64

	// Signal, if set, is the next one for its step, read along with its claim.
	Signal *Signal

	// Since and Until bound the wait, if one had begun when the row was read at Now.
	Since, Until, Now time.Time
}

const (
	recordColumns = `id, kind, key, owner, plan, fingerprint, correlation_id, envelope,
		version, status, step, attempts, doubt, no_return, cancelled, failed_step, failure, error, state,
		parent_id, flow, wakes, waits_since, waits_until, {now}`

	byKeySQL = `SELECT ` + recordColumns + ` FROM {sagas} WHERE key = $1 AND kind = $2 AND latest`
	byIDSQL  = `SELECT ` + recordColumns + ` FROM {sagas} WHERE id = $1`
)

func (r *Record) scan(row driver.Row) error {
	var m onceward.Message
	var packed []byte
	var flow string
	err := row.Scan(&r.ID, &r.Kind, &r.Key, &r.Owner, &r.Plan, &r.Fingerprint, &m.Origin.CorrelationID, &packed,
		&r.Version, (*string)(&r.Status), &r.Step, &r.Attempts, &r.Doubt, &r.NoReturn, &r.Cancelled, &r.FailedStep, &r.Failure, &r.LastError, &r.State,
		&r.Parent, &flow, &r.Wakes, driver.Time(&r.Since), driver.Time(&r.Until), driver.Time(&r.Now))
	_ = envelope.Unpack(packed, &m) // a damaged trace is no reason to stop a saga
	r.Origin, r.Flow = m.Origin, ParseFlow(flow)
	return err
}

// Neighbour returns the step of the plan that is offset from name, or "".
func (r *Record) Neighbour(name string, offset int) string {
	plan := strings.Fields(r.Plan)
	if i := slices.Index(plan, name) + offset; i >= 0 && i < len(plan) {
		return plan[i]
	}
	return ""
}

// Find reads a key's latest instance.
func (Table) Find(kind, key string, r *Record) storage.Op {
	return driver.SQL(byKeySQL, key, kind).Each(r.scan)
}

// FindID reads an instance.
func (Table) FindID(id string, r *Record) storage.Op { return driver.SQL(byIDSQL, id).Each(r.scan) }

// LockKey is Find that waits for the key, whether or not it has an instance, and
// holds it until the transaction ends or has been silent for idle.
func (t Table) LockKey(kind, key string, idle time.Duration, r *Record) storage.Op {
	return driver.Ops{
		t.core.Dialect.LimitIdle(idle),
		// A row lock alone would let two first messages both find no row.
		t.core.Lock("sagas", " "+kind+" "+key),
		driver.SQL(t.sql.forUpdate(byKeySQL), key, kind).Each(r.scan),
	}
}

// LockID waits for an instance, and reads and holds it until the transaction ends.
func (t Table) LockID(id string, r *Record) storage.Op {
	return driver.SQL(t.sql.forUpdate(byIDSQL), id).Each(r.scan)
}
