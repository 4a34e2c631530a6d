package sagadb

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
)

// Flow is what an instance stores to wait, skip steps or have relatives. An instance
// that has one is hidden from the first release, which cannot run it.
type Flow struct {
	// Present is false for an instance that has none. The rest is then not stored.
	Present bool `json:"-"`

	// Shapes has those of its steps and branches that are more than a plain action.
	Shapes map[string]Shape `json:"shapes,omitempty"`

	// Skipped is the steps that were passed with no effect, and are not undone.
	Skipped []string `json:"skipped,omitempty"`

	// Phase is how far the current step has got.
	Phase Phase `json:"phase,omitzero"`

	// Root is the furthest ancestor of a child or a branch.
	Root string `json:"root,omitempty"`

	// Forked says that it has started children or branches.
	Forked bool `json:"forked,omitempty"`

	// CancelHook says that a process had a cancel hook at its last turn.
	CancelHook bool `json:"cancel_hook,omitempty"`

	// damaged is the stored text, if that could not be read. It is never overwritten.
	damaged string
}

// Shape is what can be known of a step without its definition.
type Shape struct {
	Signal      string   `json:"signal,omitempty"` // that it awaits
	Sleeps      bool     `json:"sleeps,omitempty"`
	Child       string   `json:"child,omitempty"` // the kind that it starts
	Branches    []string `json:"branches,omitempty"`
	Conditional bool     `json:"conditional,omitempty"`

	// Undecided says that it waits to hear if the saga has passed its point of no
	// return, so a cancel waits too.
	Undecided bool `json:"undecided,omitempty"`
}

// Phase is progress within a step.
type Phase struct {
	Applies  bool `json:"applies,omitempty"`  // its condition held, and is not asked again
	Begun    bool `json:"begun,omitempty"`    // its wait has begun, or its children have
	Heard    bool `json:"heard,omitempty"`    // a signal took effect, and the wait went on
	Expired  bool `json:"expired,omitempty"`  // its deadline has won
	Parked   bool `json:"parked,omitempty"`   // and it was then stuck
	Recalled bool `json:"recalled,omitempty"` // its children are to be undone
	Stalled  bool `json:"stalled,omitempty"`  // it is stuck only because a child is
	Mixed    bool `json:"mixed,omitempty"`    // an operator was told of what only a resume can accept

	// Resumes is how often its wait began again after a deadline.
	Resumes int `json:"resumes,omitempty"`
}

// ParseFlow reads a flow as it is stored.
func ParseFlow(text string) (f Flow) {
	if text != "" && json.Unmarshal([]byte(text), &f) != nil {
		f = Flow{damaged: text}
	}
	f.Present = text != ""
	return f
}

// Damaged reports whether the stored flow could not be read.
func (f *Flow) Damaged() bool { return f.damaged != "" }

// Signals returns the names of those that its steps and branches await, in order.
func (f *Flow) Signals() (names []string) {
	for _, shape := range f.Shapes {
		if shape.Signal != "" {
			names = append(names, shape.Signal)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Awaits reports whether any step or branch awaits a signal.
func (f *Flow) Awaits() bool { return len(f.Signals()) > 0 }

func (f *Flow) text() string {
	if !f.Present || f.Damaged() {
		return f.damaged
	}
	data, _ := json.Marshal(f) // strings and booleans cannot fail
	return string(data)
}

// No kind has a slash, so these name queues that the first release never reads.
const (
	// BranchSuffix follows a saga's kind in the kind of its branches.
	BranchSuffix = "/branch"

	// HookSuffix follows a kind in the kind of the time-outs that call its hooks: for
	// an unused signal, or for a process that was cancelled.
	HookSuffix = "/hook"
)

// StuckProcessPlan is the plan of a process while it is stuck. The first release would
// take that process for ended. With a plan, it parks the messages instead.
const StuckProcessPlan = " "

// IsProcess reports whether r is an instance of a process.
func (r *Record) IsProcess() bool { return r.Plan == "" || r.Plan == StuckProcessPlan }

// IsBranch reports whether r runs one of its parent's parallel steps.
func (r *Record) IsBranch() bool { return strings.HasSuffix(r.Kind, BranchSuffix) }

// SagaID is the id that the user knows r's saga by, and that signals are sent to.
func (r *Record) SagaID() string {
	if r.IsBranch() {
		return r.Parent
	}
	return r.ID
}

// Root is the id of r's furthest ancestor, or its own.
func (r *Record) Root() string { return cmp.Or(r.Flow.Root, r.ID) }

// The due_at of an instance with a flow is ahead by hideMicros. So one index holds two
// queues, and the first release sees only its own. A second index would lock the
// table while it was built.
const (
	hideMicros = `31536000000000000`
	hide       = ` + {micros ` + hideMicros + `}`
	unhide     = ` - {micros ` + hideMicros + `}`

	// hideFlows is hide for a row that may or may not have a flow.
	hideFlows = ` + {micros CASE WHEN flow = '' THEN 0 ELSE ` + hideMicros + ` END}`

	// hidden matches the queue of instances with flows.
	hidden = `due_at > {time 28969000000000000}`

	ended = `('done', 'undone', 'cancelled')`
)
