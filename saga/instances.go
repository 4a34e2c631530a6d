package saga

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/store"
)

// Instances is every saga and process in a database. It needs no definitions,
// works from any process, and is safe for concurrent use. An unknown id gives
// an error that matches [onceward.ErrNotFound].
type Instances struct {
	core *storage.Core
}

// NewInstances returns the instances in db.
func NewInstances[Tx any](db *store.DB[Tx]) *Instances {
	return &Instances{(*storage.DB[Tx])(db).Core()}
}

// Filter narrows a list. An empty field matches everything.
type Filter struct {
	_ compat.Settings

	Kind   string
	Status Status
}

// List returns a page, newest first, and the cursor of the next page, which is
// empty at the end.
func (in *Instances) List(ctx context.Context, filter Filter, page onceward.Page) (list []Instance, next string, err error) {
	limit := in.core.Limits.NameBytes
	err = cmp.Or(check.Page(&page), check.Text("Page.After", page.After, limit),
		check.Text("Filter.Kind", filter.Kind, limit), check.Text("Filter.Status", string(filter.Status), limit))
	if err == nil {
		list, err = in.list(ctx, filter, cmp.Or(page.After, afterEveryID), page.Limit+1)
	}
	if err != nil {
		return nil, "", fmt.Errorf("saga: list: %w", err)
	}
	if len(list) > page.Limit {
		list = list[:page.Limit]
		next = list[page.Limit-1].ID
	}
	return list, next, nil
}

// Get returns an instance with its state.
func (in *Instances) Get(ctx context.Context, id string) (Instance, error) {
	err := check.Name("saga id", id, in.core.Limits.NameBytes)
	var instance Instance
	if err == nil {
		instance, err = get(ctx, in.core, `SELECT `+instanceColumns+`, state FROM {sagas} WHERE id = $1`, id)
	}
	if err != nil {
		return Instance{}, fmt.Errorf("saga: get %.80q: %w", id, err)
	}
	return instance, nil
}

func get(ctx context.Context, core *storage.Core, sql string, args ...any) (i Instance, err error) {
	err = core.Query(ctx, storage.Statement{SQL: sql, Args: args, Row: func(row storage.Row) error {
		return i.scan(row, (*[]byte)(&i.State))
	}})
	if err == nil && i.ID == "" {
		err = onceward.ErrNotFound
	}
	return i, err
}

func getByKey[S any](ctx context.Context, core *storage.Core, kind, key string) (i Instance, state S, err error) {
	if err = check.Name("saga key", key, core.Limits.NameBytes); err == nil {
		i, err = get(ctx, core, `SELECT `+instanceColumns+`, state FROM {sagas} WHERE key = $1 AND kind = $2 AND latest`, key, kind)
	}
	if err == nil {
		state, err = decodeState[S](i.State)
	}
	return i, state, err
}

// History returns a page of an instance's events, oldest first, and the cursor
// of the next page, which is empty at the end.
func (in *Instances) History(ctx context.Context, id string, page onceward.Page) (events []Event, next string, err error) {
	after, badCursor := strconv.ParseInt(cmp.Or(page.After, "0"), 10, 64)
	if badCursor != nil {
		badCursor = check.Invalid("Page.After is not a cursor from this list")
	}
	if err = cmp.Or(check.Page(&page), badCursor, check.Name("saga id", id, in.core.Limits.NameBytes)); err == nil {
		events, next, err = in.history(ctx, id, after, page.Limit)
	}
	if err != nil {
		return nil, "", fmt.Errorf("saga: history of %.80q: %w", id, err)
	}
	return events, next, nil
}

func (in *Instances) history(ctx context.Context, id string, after int64, limit int) (events []Event, next string, err error) {
	var exists int64
	err = in.core.Query(ctx, in.core.UseIndexes(),
		storage.Statement{SQL: `SELECT 1 FROM {sagas} WHERE id = $1`, Args: []any{id}, Row: storage.Into(&exists)},
		storage.Statement{
			SQL: `SELECT seq, event, step, at, took, error, message_id, correlation_id FROM {saga_history}
					WHERE saga_id = $1 AND seq > $2 ORDER BY seq LIMIT $3`,
			Args: []any{id, after, limit + 1},
			Row: func(row storage.Row) error {
				if len(events) == limit {
					next = strconv.FormatInt(after, 10)
					return nil
				}
				var e Event
				var took int64
				err := row.Scan(&after, (*string)(&e.Kind), &e.Step, storage.Time(&e.At), &took, &e.Error, &e.MessageID, &e.CorrelationID)
				e.Took = time.Duration(took) * time.Microsecond
				events = append(events, e)
				return err
			},
		})
	if err == nil && exists == 0 {
		err = onceward.ErrNotFound
	}
	return events, next, err
}

// Resume has a worker take up a stuck saga where it stopped, with all its
// attempts restored.
func (in *Instances) Resume(ctx context.Context, id string) error {
	return in.order(ctx, "resume", id, EventResumed, `status = 'stuck'`,
		`status = CASE WHEN failed_step = '' THEN 'running' ELSE 'undoing' END, attempts = 0, due_at = {now}, version = version + 1`)
}

// Cancel asks a [Saga] to stop and undo, and returns without waiting. The
// context of a step under way ends within moments. A saga whose last step or
// point of no return takes effect first goes on as if it had not been asked.
//
// A [Process] ends at once, and runs no handler: messages and time-outs that
// come later go to its not-found hook. It is kept for the retention that it
// started with.
func (in *Instances) Cancel(ctx context.Context, id string) error {
	const waiting = `CASE WHEN status = 'waiting' THEN `
	return in.order(ctx, "cancel", id, EventCancelled,
		`expires_at IS NULL AND NOT no_return AND (failed_step = '' OR cancelled)`,
		`cancelled = true,
		status = `+waiting+`'cancelled' WHEN status = 'stuck' AND failed_step = '' THEN 'running' ELSE status END,
		expires_at = `+waiting+`{after retention} END,
		due_at = `+waiting+`NULL WHEN owner = '' AND failed_step = '' THEN {now} ELSE due_at END`)
}

// order changes an instance that meets a condition, and notes that in its history.
func (in *Instances) order(ctx context.Context, verb, id string, event EventKind, condition, set string) error {
	var changed int64
	var status string
	err := check.Name("saga id", id, in.core.Limits.NameBytes)
	if err == nil {
		args := []any{id}
		err = in.core.Run(ctx,
			storage.Statement{SQL: `SELECT status FROM {sagas} WHERE id = $1` + dialects[in.core.Dialect].forUpdate, Args: args, Row: storage.Into(&status)},
			storage.Statement{
				SQL: `INSERT INTO {saga_history} (at, saga_id, event, step)
					SELECT {now}, id, '` + string(event) + `', step FROM {sagas} WHERE id = $1 AND ` + condition,
				Args: args,
			},
			storage.Statement{SQL: `UPDATE {sagas} SET updated_at = {now}, ` + set + ` WHERE id = $1 AND ` + condition, Args: args, Affected: &changed})
	}
	switch {
	case err != nil:
	case status == "":
		err = onceward.ErrNotFound
	case changed == 0 && event == EventCancelled && !Status(status).ended():
		err = fmt.Errorf("%w: it is %s, and has already failed or passed its point of no return", ErrWrongStatus, status)
	case changed == 0:
		err = fmt.Errorf("%w: it is %s", ErrWrongStatus, status)
	default:
		in.core.Wake(ctx, wakeSubject)
		return nil
	}
	return fmt.Errorf("saga: %s %.80q: %w", verb, id, err)
}
