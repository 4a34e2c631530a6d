package inspect

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/codec/storederr"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/saga"
)

// Wait is what keeps a saga from moving. Its JSON is the command's.
type Wait struct {
	// WaitsFor is signal, sleep, children, branches or message, or else empty.
	WaitsFor string `json:"waits_for,omitempty"`

	// Awaited is the signal that it waits for, or that did not come by its deadline.
	Awaited string `json:"signal,omitempty"`

	// WaitsUntil is the deadline, or the end of the sleep.
	WaitsUntil time.Time `json:"waits_until,omitzero"`

	// StuckOn is deadline, children, review or request, for a saga that is stuck with no failure of its own.
	StuckOn string `json:"stuck_on,omitempty"`
}

const (
	stuckOnDeadline = "deadline"
	stuckOnChildren = "children" // or branches
	stuckOnReview   = "review"   // of a child that cannot be undone, or of branches that clash
	stuckOnRequest  = "request"  // a process asked for an operator
)

// What returns the words that follow "waits for", or nothing.
func (w Wait) What() string {
	switch w.WaitsFor {
	case "":
		return ""
	case "signal":
		return "the signal " + w.Awaited
	case "sleep":
		return "its sleep to end"
	case "message":
		return "a message"
	}
	return "its " + w.WaitsFor
}

// Advice says what a resume does for a saga that has a StuckOn, and is otherwise empty.
func (w Wait) Advice() string {
	switch w.StuckOn {
	case stuckOnDeadline:
		return "It keeps a signal that is sent now until it is resumed. A resume uses that signal, or else begins the wait again."
	case stuckOnChildren:
		return "It is stuck while a child or a branch is. Resuming it resumes them, but for one whose error asks for work by hand."
	case stuckOnReview:
		return "Do what its error asks first. A resume says that you have, and cannot be taken back."
	}
	return ""
}

// NeedsReview reports whether a resume would say that an operator has dealt with something by hand.
func (w Wait) NeedsReview() bool { return w.StuckOn == stuckOnReview || w.StuckOn == stuckOnRequest }

func waitOf(s sagadb.Instance) Wait {
	status, flow := sagadb.Status(s.Status), sagadb.ParseFlow(s.Flow)
	shape := flow.Shapes[s.Step]
	// A parent that is being undone waits too, for its children's undos.
	forked := status == sagadb.Waiting || status == sagadb.Undoing && flow.Phase.Begun
	switch {
	case status == sagadb.Stuck && flow.Phase.Stalled:
		return Wait{StuckOn: stuckOnChildren}
	case status == sagadb.Stuck && flow.Phase.Mixed:
		return Wait{StuckOn: stuckOnReview}
	case status == sagadb.Stuck && s.IsProcess():
		return Wait{StuckOn: stuckOnRequest}
	case status == sagadb.Stuck && shape.Signal != "" && s.FailedStep == "" && errors.Is(storederr.Decode(s.Failure), saga.ErrDeadline):
		return Wait{StuckOn: stuckOnDeadline, Awaited: shape.Signal}
	case forked && len(shape.Branches) > 0:
		return Wait{WaitsFor: "branches"}
	case forked && shape.Child != "":
		return Wait{WaitsFor: "children"}
	case status != sagadb.Waiting:
	case s.IsProcess():
		return Wait{WaitsFor: "message"}
	case shape.Signal != "":
		return Wait{WaitsFor: "signal", Awaited: shape.Signal, WaitsUntil: s.Until}
	case shape.Sleeps:
		return Wait{WaitsFor: "sleep", WaitsUntil: s.Until}
	}
	return Wait{}
}

// troubleOf returns a saga's last error, or else why it turned back.
func troubleOf(s sagadb.Instance) string {
	if s.Error == "" && s.FailedStep != "" {
		return storederr.Decode(s.Failure).Error()
	}
	return s.Error
}

// SagaWaits returns, by id, what some sagas wait for.
func (in *Inspector) SagaWaits(ctx context.Context, sagas ...saga.Instance) (map[string]Wait, error) {
	var ids []string
	for _, s := range sagas {
		if !sagadb.Status(s.Status).Ended() {
			ids = append(ids, s.ID)
		}
	}
	rows, err := sagadb.New(in.Core).GetAll(ctx, ids)
	waits := make(map[string]Wait, len(rows))
	for _, s := range sagas {
		// One that has moved since it was listed is not shown with its next wait.
		if row := rows[s.ID]; row.Status == string(s.Status) && row.Step == s.Step {
			waits[s.ID] = waitOf(row)
		}
	}
	return waits, err
}
