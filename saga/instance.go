package saga

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
)

// Status is where an instance stands. Later releases may add more.
type Status string

// The statuses of an instance.
const (
	StatusRunning   Status = "running"   // a Saga is going forward
	StatusUndoing   Status = "undoing"   // a Saga is going back
	StatusStuck     Status = "stuck"     // it needs an operator: see Instances.Resume and Turn.Park
	StatusWaiting   Status = "waiting"   // for a signal, a time or children; a Process, for a message
	StatusDone      Status = "done"      // every step took effect, or the Process completed
	StatusUndone    Status = "undone"    // a Saga failed or was cancelled, and has been undone
	StatusCancelled Status = "cancelled" // a Process was cancelled
)

// Instance describes one run of a [Saga] or a [Process].
type Instance struct {
	_ compat.Keyed

	// ID is a ULID that no other instance has. Key is the caller's name for it,
	// or the value that messages are correlated by.
	ID   string
	Kind string
	Key  string

	Status Status

	// Steps is the list that a Saga started with. Step is the one to be done or
	// undone next, Attempts how many it has spent, and Error its last failure.
	// A Process has only Error, which is what it gave to [Turn.Park].
	Steps    []string
	Step     string
	Attempts int
	Error    string

	// FailedStep and Failure say why a Saga is being undone.
	FailedStep string
	Failure    string

	// Signal is the one that Step awaits, and Until the end of its wait or its
	// sleep, if that has begun.
	Signal string
	Until  time.Time

	// ParentID is set for a child, and for a branch of a [Parallel]. A branch's Kind
	// is its parent's followed by "/branch".
	ParentID string

	// State is left out of lists.
	State json.RawMessage

	CorrelationID string
	CreatedAt     time.Time
	UpdatedAt     time.Time
}

func instanceOf(row sagadb.Instance) Instance {
	i := Instance{
		ID: row.ID, Kind: row.Kind, Key: row.Key, Status: Status(row.Status),
		Step: row.Step, Attempts: row.Attempts, Error: row.Error, FailedStep: row.FailedStep, State: row.State,
		CorrelationID: row.CorrelationID, CreatedAt: row.CreatedAt, UpdatedAt: row.UpdatedAt,
	}
	if steps := strings.Fields(row.Plan); len(steps) > 0 {
		i.Steps = steps
	}
	if i.ParentID, i.Until = row.Parent, row.Until; row.FailedStep == "" {
		i.Signal = sagadb.ParseFlow(row.Flow).Shapes[row.Step].Signal
	}
	if row.FailedStep != "" {
		i.Failure = storederr.Decode(row.Failure).Error()
	}
	return i
}

// Event is one entry of an instance's history.
type Event struct {
	_ compat.Keyed

	Kind EventKind

	// Step is the step's name, the message's topic, "timeout:" and the
	// time-out's name, or "hook:cancel".
	Step string

	// At is when it was recorded, and Took how long the action ran until then.
	At   time.Time
	Took time.Duration

	Error string

	// MessageID and CorrelationID are those of a message, a time-out or a signal.
	MessageID     string
	CorrelationID string
}

// EventKind says what an [Event] records. Later releases may add more.
type EventKind string

// The kinds of event.
const (
	EventDone       EventKind = "done"        // a step took effect
	EventFailed     EventKind = "failed"      // a try of a step failed
	EventUndone     EventKind = "undone"      // an undo took effect
	EventUndoFailed EventKind = "undo_failed" // a try of an undo failed
	EventHandled    EventKind = "handled"     // a message, a time-out or the cancel hook was applied
	EventRecovered  EventKind = "recovered"   // its handler failed, and the error hook answered instead
	EventLate       EventKind = "late"        // it came after the instance had ended
	EventSkipped    EventKind = "skipped"     // a step did not apply, or went on after its deadline
	EventWaiting    EventKind = "waiting"     // a step began to wait
	EventSignalled  EventKind = "signalled"   // it used a signal, and kept waiting
	EventExpired    EventKind = "expired"     // its deadline passed
	EventUnused     EventKind = "unused"      // a signal, which Step names, was never used
	EventResumed    EventKind = "resumed"     // Instances.Resume was called
	EventParked     EventKind = "parked"      // Instances.Park or Turn.Park was called
	EventCancelled  EventKind = "cancelled"   // Instances.Cancel was called
)
