package inspect

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// Trace is all that the tables keep of a request, in time order. Its JSON is
// the command's, so names are only ever added.
type Trace struct {
	CorrelationIDs []string `json:"correlation_ids"`
	Entries        []Entry  `json:"entries"`

	// Truncated says that there was more than a person could read. What was left out
	// may be parked or stuck.
	Truncated bool `json:"truncated"`
}

// Kind says what an Entry is about.
type Kind string

// The kinds of entry, in the order in which those of one moment are told.
const (
	KindRequest Kind = "request" // Name is the operation
	KindMessage Kind = "message" // Name is the topic, and State where it stands in the outbox
	KindPublish Kind = "publish" // Name is the topic
	KindConsume Kind = "consume" // Name is the topic, and Group says by whom
	KindSaga    Kind = "saga"    // Name is the kind, and State its status now
	KindBarrier Kind = "barrier" // Name is the participant, Key the action's, and State where it stands now
	KindSignal  Kind = "signal"  // Name is the signal's, and State kept, used or unused
	KindStep    Kind = "step"    // Name is the step, and State the event
	KindTimeout Kind = "timeout" // Name is the time-out's, and At when it fires
	KindHook    Kind = "hook"    // Name is "cancel" or an unused signal's; it has not run yet
)

var kinds = []Kind{KindRequest, KindMessage, KindPublish, KindConsume, KindSaga, KindBarrier, KindSignal, KindStep, KindTimeout, KindHook}

// Entry is one thing that happened, or is waiting to.
type Entry struct {
	At    time.Time `json:"at"`
	Kind  Kind      `json:"kind"`
	Name  string    `json:"name"`
	State string    `json:"state"`

	Error    string        `json:"error,omitempty"`
	Attempts int           `json:"attempts,omitempty"`
	Took     time.Duration `json:"took_ns,omitempty"`

	// Lag is the time since the message was created, where observe/lag is on.
	Lag time.Duration `json:"lag_ns,omitempty"`

	// DueAt is when a delayed or retrying message is next tried by the relay.
	DueAt time.Time `json:"due_at,omitzero"`

	// Retrying is the age of a message that the relay is retrying, or how long a
	// saga's step or undo has been retried.
	Retrying time.Duration `json:"retrying_ns,omitempty"`

	// HeldBy is the message that a pending one waits behind, since they share a key.
	HeldBy string `json:"held_by,omitempty"`

	// Wait is a saga's.
	Wait

	Key           string `json:"key,omitempty"`
	Scope         string `json:"scope,omitempty"`
	MessageID     string `json:"message_id,omitempty"`
	Group         string `json:"group,omitempty"`
	SagaID        string `json:"saga_id,omitempty"`
	ParentID      string `json:"parent_id,omitempty"`
	SignalID      string `json:"signal_id,omitempty"`
	CorrelationID string `json:"correlation_id,omitempty"`
}

// Parked reports whether e is a dead letter, named by its Group and MessageID.
func (e Entry) Parked() bool {
	return e.State == "parked" && (e.Kind == KindMessage || e.Kind == KindConsume)
}

// Stuck reports whether e is a saga that waits to be resumed.
func (e Entry) Stuck() bool { return e.Kind == KindSaga && e.State == "stuck" }

// RetriedLong reports whether e is a message or a saga whose retries need a person.
func (e Entry) RetriedLong() bool { return e.Retrying > LongRetry }

// MovedByAnother reports whether e is stuck, and the remedy is to resume another saga of the
// trace: a parent whose resume reaches it, or a descendant that needs a review.
func (s *Trace) MovedByAnother(e Entry) bool {
	return e.Stuck() && !e.NeedsReview() && (s.onlyAwaitsReview(e) || slices.ContainsFunc(s.Entries, func(parent Entry) bool {
		return parent.SagaID == e.ParentID && parent.StuckOn == stuckOnChildren
	}))
}

func (s *Trace) onlyAwaitsReview(e Entry) (only bool) {
	if e.StuckOn != stuckOnChildren {
		return e.NeedsReview()
	}
	for _, child := range s.Entries {
		if child.Stuck() && child.ParentID == e.SagaID {
			if only = s.onlyAwaitsReview(child); !only {
				break
			}
		}
	}
	return only
}

// sort puts the entries in time order. A request's record is written last in
// its transaction, but it is told before what that transaction caused.
func (s *Trace) sort() {
	slices.SortStableFunc(s.Entries, func(a, b Entry) int {
		return cmp.Or(a.At.Compare(b.At), cmp.Compare(slices.Index(kinds, a.Kind), slices.Index(kinds, b.Kind)))
	})
	for at, request := range s.Entries {
		if request.Kind != KindRequest {
			continue
		}
		first := at
		for i, e := range slices.Backward(s.Entries[:at]) {
			if e.CorrelationID != request.CorrelationID {
				continue
			}
			if !request.mayHaveWritten(e) {
				break
			}
			first = i
		}
		request.At = s.Entries[first].At
		copy(s.Entries[first+1:], s.Entries[first:at])
		s.Entries[first] = request
	}
}

// mayHaveWritten reports whether the transaction of the request e may have
// written an earlier entry. A request under a key from a saga or a message was
// caused by it instead.
func (e Entry) mayHaveWritten(earlier Entry) bool {
	const longestTransaction = 30 * time.Second // the default LockTime
	return (earlier.Kind == KindSaga || earlier.Kind == KindMessage || earlier.Kind == KindSignal) && e.At.Sub(earlier.At) <= longestTransaction &&
		!strings.HasPrefix(e.Key, earlier.SagaID+earlier.MessageID)
}
