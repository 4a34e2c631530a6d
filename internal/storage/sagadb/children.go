package sagadb

import (
	"context"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// expireFamilySQL has a root's descendants expire with it, or after their own retention
// if that is longer. They do not before, since it may have them undone.
const expireFamilySQL = `UPDATE {sagas} AS s
	SET expires_at = CASE WHEN root.expires_at > {after s.retention} THEN root.expires_at ELSE {after s.retention} END
	FROM (SELECT expires_at FROM {sagas} WHERE id = $1 AND expires_at IS NOT NULL) root
	WHERE s.id IN (SELECT child_id FROM {saga_children} WHERE root_id = $1)`

// Forked is the database's answer to Fork.
type Forked struct {
	Written map[string]bool // by id; a child is missing if its key was taken
	Family  int             // the root's descendants, these included
}

// Fork writes the children or the branches of parent's current step.
func (t Table) Fork(parent *Record, children []*Checkpoint, got *Forked) storage.Op {
	got.Written = make(map[string]bool, len(children))
	rows, ids := make([][]any, len(children)), make([]string, len(children))
	for i, c := range children {
		rows[i], ids[i] = c.insertRow(), c.ID
	}
	return driver.Ops{
		t.sql.insert(rows, func(row driver.Row) error {
			id, _, err := scanReceipt(row)
			got.Written[id] = true
			return err
		}),
		driver.SQL(`INSERT INTO {saga_children} (root_id, parent_id, step, child_id) SELECT $2, $3, $4, value FROM `+t.sql.list(),
			ids, parent.Root(), parent.ID, parent.Step),
		driver.SQL(`SELECT count(*) FROM {saga_children} WHERE root_id = $1`, parent.Root()).Into(&got.Family),
	}
}

// Child is how a child or a branch stands. A branch's Plan is its name.
type Child struct {
	ID, Kind, Key, Plan, Step string
	Status                    Status
	NoReturn, Cancelled       bool
	FailedStep, Error         string
	Failure                   []byte
}

const childrenSQL = `SELECT id, kind, key, plan, s.step, status, no_return, cancelled, failed_step, error, failure
	FROM {saga_children} c JOIN {sagas} s ON s.id = c.child_id WHERE c.root_id = $1 AND c.parent_id = $2 AND c.step = $3`

// Children returns the children or the branches of one step, in the order of their keys.
func (t Table) Children(ctx context.Context, rootID, parentID, step string) (all []Child, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(childrenSQL, rootID, parentID, step).Each(driver.Scan(driver.Append(&all), func(c *Child) []any {
		return []any{&c.ID, &c.Kind, &c.Key, &c.Plan, &c.Step, (*string)(&c.Status), &c.NoReturn, &c.Cancelled, &c.FailedStep, &c.Error, &c.Failure}
	})))
	slices.SortFunc(all, func(a, b Child) int { return strings.Compare(a.Key, b.Key) })
	return all, err
}

// States returns the states of some instances, by id.
func (t Table) States(ctx context.Context, ids []string) (map[string][]byte, error) {
	states := make(map[string][]byte, len(ids))
	err := t.core.QueryIndexed(ctx, driver.SQL(`SELECT id, state FROM {sagas} WHERE id `+t.sql.among(), ids).Each(func(row driver.Row) error {
		var id string
		var state []byte
		err := row.Scan(&id, &state)
		states[id] = state
		return err
	}))
	return states, err
}

const noReturnBelowSQL = `WITH RECURSIVE below (id) AS (
		SELECT child_id FROM {saga_children} WHERE root_id = $1 AND parent_id = $2 AND step = $3
		UNION ALL SELECT c.child_id FROM below, {saga_children} c WHERE c.root_id = $1 AND c.parent_id = below.id
	) SELECT EXISTS (SELECT 1 FROM below WHERE (SELECT no_return FROM {sagas} WHERE id = below.id))`

// NoReturnBelow reports whether any descendant of r's current step is past its point of no return.
func (t Table) NoReturnBelow(ctx context.Context, r *Record) (passed bool, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(noReturnBelowSQL, r.Root(), r.ID, r.Step).Into(&passed))
	return passed, err
}
