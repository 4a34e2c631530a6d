package saga

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/store"
)

// Instances is every saga and process in a database. It needs no definitions,
// works from any process, and is safe for concurrent use. An unknown id gives
// an error that matches [onceward.ErrNotFound].
type Instances struct {
	core  *storage.Core
	table sagadb.Table
}

// NewInstances returns the instances in db.
func NewInstances[Tx any](db *store.DB[Tx]) *Instances {
	core := (*storage.DB[Tx])(db).Core()
	return &Instances{core, sagadb.New(core)}
}

// Filter narrows a list. An empty field matches everything.
type Filter struct {
	_ compat.Settings

	Kind   string
	Status Status

	// Retrying keeps only the sagas whose step, undo, time-out or hook has failed, and is to
	// be tried again.
	Retrying bool
}

// List returns a page, newest first, and the cursor of the next page, which is
// empty at the end.
func (in *Instances) List(ctx context.Context, filter Filter, page onceward.Page) (list []Instance, next string, err error) {
	limit := in.core.Limits.NameBytes
	err = cmp.Or(check.Page(&page), check.Text("Page.After", page.After, limit),
		check.Text("Filter.Kind", filter.Kind, limit), check.Text("Filter.Status", string(filter.Status), limit))
	var rows []sagadb.Instance
	read := in.table.List
	if filter.Retrying {
		read = in.table.ListRetrying
	}
	if err == nil {
		rows, err = read(ctx, filter.Kind, string(filter.Status), page.After, page.Limit+1)
	}
	if err != nil {
		return nil, "", fmt.Errorf("saga: list: %w", err)
	}
	if len(rows) > page.Limit {
		rows, next = rows[:page.Limit], rows[page.Limit-1].ID
	}
	for _, row := range rows {
		list = append(list, instanceOf(row))
	}
	return list, next, nil
}

// Get returns an instance with its state.
func (in *Instances) Get(ctx context.Context, id string) (Instance, error) {
	err := check.Name("saga id", id, in.core.Limits.NameBytes)
	var row sagadb.Instance
	if err == nil {
		row, err = in.table.Get(ctx, id)
	}
	if err != nil {
		return Instance{}, fmt.Errorf("saga: get %.80q: %w", id, err)
	}
	return instanceOf(row), nil
}

func getByKey[S any](ctx context.Context, core *storage.Core, kind, key string) (i Instance, state S, err error) {
	var row sagadb.Instance
	if err = check.Name("saga key", key, core.Limits.NameBytes); err == nil {
		row, err = sagadb.New(core).GetByKey(ctx, kind, key)
	}
	if err == nil {
		state, err = decodeState[S](row.State)
	}
	return instanceOf(row), state, err
}

// History returns a page of an instance's events, oldest first, and the cursor
// of the next page, which is empty at the end.
func (in *Instances) History(ctx context.Context, id string, page onceward.Page) (events []Event, next string, err error) {
	after, badCursor := strconv.ParseInt(cmp.Or(page.After, "0"), 10, 64)
	if badCursor != nil {
		badCursor = check.Invalid("Page.After is not a cursor from this list")
	}
	var rows []sagadb.Event
	if err = cmp.Or(check.Page(&page), badCursor, check.Name("saga id", id, in.core.Limits.NameBytes)); err == nil {
		rows, err = in.table.History(ctx, id, after, page.Limit+1)
	}
	if err != nil {
		return nil, "", fmt.Errorf("saga: history of %.80q: %w", id, err)
	}
	if len(rows) > page.Limit {
		rows, next = rows[:page.Limit], strconv.FormatInt(rows[page.Limit-1].Seq, 10)
	}
	for _, e := range rows {
		events = append(events, Event{
			Kind: EventKind(e.Kind), Step: e.Step, At: e.At, Took: e.Took, Error: e.Error, MessageID: e.MessageID, CorrelationID: e.CorrelationID,
		})
	}
	return events, next, nil
}

// Resume has a worker take up a stuck saga where it stopped, with all its
// attempts restored. If it is stuck because children are, it resumes them.
//
// A stuck [Process] goes back to waiting, and runs no handler.
func (in *Instances) Resume(ctx context.Context, id string) error {
	resume := func(ctx context.Context, id string) (sagadb.Status, bool, error) { return in.resume(ctx, id, false) }
	return in.control(ctx, "resume", id, resume, "")
}

// resume passes over a child that is stuck to tell an operator something: only a resume of
// that child accepts it.
func (in *Instances) resume(ctx context.Context, id string, child bool) (was sagadb.Status, done bool, err error) {
	var r sagadb.Record
	var children []sagadb.Child
	if err = in.core.Query(ctx, in.table.FindID(id, &r)); err == nil && r.Flow.Phase.Stalled {
		children, err = in.table.Children(ctx, r.Root(), r.ID, r.Step)
	}
	if child && r.Flow.Phase.Mixed {
		return r.Status, false, err
	}
	resumed := false
	for _, c := range children {
		if err == nil && c.Status == sagadb.Stuck {
			_, done, err = in.resume(ctx, c.ID, true)
			resumed = resumed || done
		}
	}
	if err != nil {
		return "", false, err
	}
	// The children's news may have moved it already.
	was, done, err = in.table.Resume(ctx, id)
	return was, done || resumed && err == nil, err
}

// Signal is [Saga.Signal] for an operator, who has no definition: value is JSON, and
// name is a signal that one of the saga's steps awaits. A value that does not fit the
// signal's type, or has a field which that lacks, harms no saga. It is parked among the
// dead letters of package dedup, in the group "saga:" and the kind.
func (in *Instances) Signal(ctx context.Context, id, name, signalID string, value json.RawMessage) error {
	if err := in.signal(ctx, id, SignalValue{name: name, id: signalID, payload: value, byOperator: true}); err != nil {
		return fmt.Errorf("saga: signal %.80q: %w", id, err)
	}
	return nil
}

func (in *Instances) signal(ctx context.Context, id string, v SignalValue) error {
	err := cmp.Or(check.Name("saga id", id, in.core.Limits.NameBytes), check.Size("signal", len(v.payload), in.core.Limits.PayloadBytes))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(v.payload, new(json.RawMessage)); err != nil {
		return check.Invalid("the signal's value is not JSON: %s", err.Error())
	}
	var r sagadb.Record
	if err = in.core.Query(ctx, in.table.FindID(id, &r)); err == nil && r.IsBranch() {
		err = in.core.Query(ctx, in.table.FindID(r.Parent, &r))
	}
	switch awaited := r.Flow.Signals(); {
	case err != nil:
		return err
	case r.ID == "":
		return onceward.ErrNotFound
	case !slices.Contains(awaited, v.name):
		return check.Invalid("no step awaits the signal %.80q: the saga's signals are %q", v.name, awaited)
	}
	return senderOn(in.core, in.core.RunIndexed).send(ctx, r.Kind, r.Key, v, false)
}

// Park stops the retries of a saga whose step or undo keeps failing. The saga is
// stuck, with its last error, until [Instances.Resume]. For one that has not failed
// since its last success, the error matches [ErrWrongStatus].
//
// If it is a time-out or a hook that keeps failing, a worker makes a dead letter of that instead.
//
// Park waits for a try that is in a transaction. The context of a call under way ends
// within moments, and its result is dropped: a resume repeats it under the same key.
func (in *Instances) Park(ctx context.Context, id string) error {
	park := func(ctx context.Context, id string) (was sagadb.Status, done bool, err error) {
		if was, done, err = in.table.Park(ctx, id); err == nil && !done {
			done, err = in.table.ParkTimeouts(ctx, id)
		}
		return was, done, err
	}
	return in.control(ctx, "park", id, park, ", and is not being retried")
}

// Cancel asks a [Saga] to stop and undo, and returns without waiting. The
// context of a step under way ends within moments. A saga whose last step or
// point of no return takes effect first goes on as if it had not been asked.
//
// A [Process] ends at once, stuck or not, and a worker then calls its
// [ProcessConfig.OnCancel]. Messages and time-outs that come later go to its
// not-found hook. It is kept for the retention that it started with.
func (in *Instances) Cancel(ctx context.Context, id string) error {
	cancel := func(ctx context.Context, id string) (sagadb.Status, bool, error) {
		return in.table.Cancel(ctx, id, ids.NewULID().String())
	}
	return in.control(ctx, "cancel", id, cancel, ", and has already failed or passed its point of no return")
}

// control makes a change, or says why not. unended adds to that for an instance that has not ended.
func (in *Instances) control(ctx context.Context, verb, id string, change func(context.Context, string) (sagadb.Status, bool, error), unended string) error {
	var was sagadb.Status
	var done bool
	err := check.Name("saga id", id, in.core.Limits.NameBytes)
	if err == nil {
		was, done, err = change(ctx, id)
	}
	switch {
	case done:
		return nil
	case err != nil:
	case was.Ended():
		err = fmt.Errorf("%w: it is %s", ErrWrongStatus, was)
	default:
		err = fmt.Errorf("%w: it is %s%s", ErrWrongStatus, was, unended)
	}
	return fmt.Errorf("saga: %s %.80q: %w", verb, id, err)
}
