package inspect

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/saga"
)

const (
	mostSignals    = 50 // that a Saga shows
	mostCandidates = 20 // that an AmbiguousError names
)

// Saga is all that is shown of one saga, but its history.
type Saga struct {
	saga.Instance
	sagadb.Progress
	Retry Retry
	Wait  Wait

	// Process says that it is one, and CancelHook that it had that hook at its last turn.
	Process, CancelHook bool

	Skipped []string // steps

	// Accepts is the names of the signals that its steps await. Signals is the latest
	// that it was sent, oldest first, and EarlierSignals counts the rest.
	Accepts        []string
	Signals        []Signal
	EarlierSignals int

	Tree Tree
}

// Signal is a signal without its value. Its JSON is the command's.
type Signal struct {
	SentAt        time.Time `json:"sent_at"`
	Name          string    `json:"name"`
	ID            string    `json:"id"`
	MessageID     string    `json:"message_id"` // of the message that takes it to a hook
	State         string    `json:"state"`      // kept, used or unused
	CorrelationID string    `json:"correlation_id"`
}

// Saga returns the saga with an id.
func (in *Inspector) Saga(ctx context.Context, id string) (s Saga, err error) {
	if s.Instance, err = in.Sagas.Get(ctx, id); err != nil {
		return s, err
	}
	table := sagadb.New(in.Core)
	rows, err := table.GetAll(ctx, []string{id})
	if err != nil {
		return s, err
	}
	row := rows[id]
	flow := sagadb.ParseFlow(row.Flow)
	s.Process, s.CancelHook, s.Skipped, s.Accepts = len(s.Steps) == 0, flow.CancelHook, flow.Skipped, flow.Signals()
	if row.Status == string(s.Status) && row.Step == s.Step {
		s.Wait = waitOf(row)
	}
	if s.Progress, err = table.Progress(ctx, id); err != nil {
		return s, err
	}
	retries, err := in.SagaRetries(ctx, s.Instance)
	if s.Retry = retries[id]; err == nil && flow.Forked {
		s.Tree, err = in.tree(ctx, cmp.Or(flow.Root, id), id)
	}
	if err != nil || len(s.Accepts) == 0 {
		return s, err
	}

	if row.IsBranch() {
		id = row.Parent // which is sent its signals
	}
	var all []Signal
	err = in.Core.QueryIndexed(ctx, table.TraceSignals(id, sagadb.MostSignals*(len(flow.Shapes)+10), func(r sagadb.TracedSignal) {
		if slices.Contains(s.Accepts, r.Name) {
			all = append(all, Signal{r.SentAt, r.Name, r.ID, r.MessageID, r.State, r.CorrelationID})
		}
	}))
	slices.SortStableFunc(all, func(a, b Signal) int { return a.SentAt.Compare(b.SentAt) })
	s.EarlierSignals = max(0, len(all)-mostSignals)
	s.Signals = all[s.EarlierSignals:]
	return s, err
}

// Cancel is what a cancel will come to.
type Cancel struct {
	Process, Hook bool // it was a process, and had a cancel hook
	Held          bool // it is a saga that goes on for now, as HeldCancelNote says
}

// HeldCancelNote explains Cancel.Held.
const HeldCancelNote = "It waits to hear if it has passed its point of no return, so it is undone only if the answer is a refusal."

// CancelSaga cancels a saga or a process.
func (in *Inspector) CancelSaga(ctx context.Context, id string) (Cancel, error) {
	if err := check.Name("saga id", id, LongestID); err != nil {
		return Cancel{}, err
	}
	// The cancel erases the flow.
	rows, err := sagadb.New(in.Core).GetAll(ctx, []string{id})
	if err != nil {
		return Cancel{}, err
	}
	row := rows[id]
	flow := sagadb.ParseFlow(row.Flow)
	return Cancel{row.IsProcess(), flow.CancelHook, row.FailedStep == "" && flow.Shapes[row.Step].Undecided}, in.Sagas.Cancel(ctx, id)
}

// ResumeUnreviewed resumes a saga, unless it has come to need a review.
func (in *Inspector) ResumeUnreviewed(ctx context.Context, id string) error {
	rows, err := sagadb.New(in.Core).GetAll(ctx, []string{id})
	switch {
	case err != nil:
		return err
	case waitOf(rows[id]).NeedsReview():
		return saga.ErrWrongStatus
	}
	return in.Sagas.Resume(ctx, id)
}

// CancelNote says what the cancel of a process undoes.
func CancelNote(hook bool) string {
	if hook {
		return "Its cancel hook will run."
	}
	return "Nothing is undone, because it had no cancel hook at its last turn. A hook that was added since still runs."
}

// SignalNote says what becomes of a signal that is sent to s.
func (s Saga) SignalNote() string {
	switch {
	case sagadb.Status(s.Status).Ended():
		return "The saga has ended, and takes no new signal."
	case s.FailedStep != "":
		return "The saga has turned back, so no step will use the signal. It goes to the hook for unused signals."
	case s.Status == saga.StatusStuck:
		return "The saga is stuck. A step that is stuck at its deadline keeps the signal until the saga is resumed."
	}
	return "The saga keeps the signal until a step uses it. If none does, it goes to the hook for unused signals."
}

// SendSignal sends s an operator's signal. It has s's correlation id, as does all that it leads to.
func (in *Inspector) SendSignal(ctx context.Context, s saga.Instance, name, signalID string, value []byte) error {
	return in.Sagas.Signal(onceward.WithOrigin(ctx, onceward.Origin{CorrelationID: s.CorrelationID}), s.ID, name, signalID, value)
}

// AmbiguousError lists the sagas that share a key.
type AmbiguousError struct {
	Key        string
	Candidates []sagadb.Instance
}

func (e *AmbiguousError) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "several sagas have the key %.80q:", e.Key)
	for i, s := range e.Candidates {
		if i == mostCandidates {
			b.WriteString("\nand more")
			break
		}
		fmt.Fprintf(&b, "\n%s  %s  %s", s.ID, s.Kind, s.Status)
	}
	return b.String()
}

// FindSaga returns the id of the saga that has name for its id or its key. Of one kind's
// instances with that key it takes the latest. The error can be an *AmbiguousError, or
// match onceward.ErrNotFound.
func (in *Inspector) FindSaga(ctx context.Context, name string) (id string, err error) {
	if err := check.Name("the saga's id or key", name, LongestID); err != nil {
		return "", err
	}
	found, err := sagadb.New(in.Core).Lookup(ctx, name, mostCandidates+1)
	switch {
	case err != nil:
	case len(found) == 0:
		err = onceward.ErrNotFound
	case len(found) == 1:
		return found[0].ID, nil
	default:
		return "", &AmbiguousError{name, found}
	}
	return "", fmt.Errorf("find the saga %.80q: %w", name, err)
}
