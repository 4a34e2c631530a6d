// Package suspectdb owns the notes of package probation.
package suspectdb

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/gather"
	"github.com/onceward/onceward/internal/work/probation"
)

// Table is the notes of one part: the outbox, a consumer group or a kind of saga.
type Table struct {
	core   *storage.Core
	part   string
	writes *gather.Batcher[note, int]
}

// note is a count to write. Zero deletes it.
type note struct {
	id      string
	crashes int
	ttl     time.Duration
}

// New returns a part's notes in core. The part's name is stored.
func New(core *storage.Core, part string) *Table {
	t := &Table{core: core, part: part}
	t.writes = gather.New(time.Millisecond, t.write)
	return t
}

// Court returns a court that keeps its notes in t.
func (t *Table) Court() probation.Court { return probation.Court{Turns: &t.core.Turns, Notes: t} }

const (
	this    = ` WHERE part = $1 AND id = $2`
	readSQL = `SELECT crashes FROM {suspects}` + this
	noteSQL = `INSERT INTO {suspects} AS s (part, id, crashes, expires_at) VALUES ($1, $2, $3, {after $4})
		ON CONFLICT (part, id) DO UPDATE SET expires_at = excluded.expires_at,
			crashes = CASE WHEN s.crashes > excluded.crashes THEN s.crashes ELSE excluded.crashes END`
	clearSQL = `DELETE FROM {suspects}` + this
	pruneSQL = `DELETE FROM {suspects} WHERE (part, id) IN (SELECT part, id FROM {suspects} WHERE expires_at <= {now} LIMIT 100 {skip})`
	listSQL  = `SELECT id FROM {suspects} WHERE part = $1 AND expires_at > {now} ORDER BY id`
)

func (t *Table) write(ctx context.Context, notes []note) ([]int, error) {
	// Every process locks in one order, so that batches do not deadlock.
	order := make([]int, len(notes))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(notes[a].id, notes[b].id) })

	before := make([]int, len(notes))
	var ops driver.Ops
	for _, i := range order {
		if n := notes[i]; n.crashes == 0 {
			ops = append(ops, driver.SQL(clearSQL, t.part, n.id))
		} else {
			ops = append(ops, driver.SQL(readSQL, t.part, n.id).Into(&before[i]), driver.SQL(noteSQL, t.part, n.id, n.crashes, n.ttl.Microseconds()))
		}
	}
	return before, t.core.RunIndexed(ctx, ops, driver.SQL(pruneSQL))
}

// Note implements probation.Notes.
func (t *Table) Note(ctx context.Context, id string, n int) (int, error) {
	return t.writes.Do(ctx, note{id, n, probation.Retention})
}

// Clear implements probation.Notes.
func (t *Table) Clear(ctx context.Context, id string) error {
	_, err := t.writes.Do(ctx, note{id: id})
	return err
}

// anyWork is the id of a note that says a process died, with unknown work in hand.
const anyWork = ""

// NoteCrash makes Read report a crash, for ttl.
func (t *Table) NoteCrash(ctx context.Context, ttl time.Duration) error {
	_, err := t.write(ctx, []note{{anyWork, 1, ttl}})
	return err
}

// Read returns the ids that have notes, and whether a crash was noted.
func (t *Table) Read(ctx context.Context) (ids map[string]bool, crashed bool, err error) {
	const most = 100_000
	ids = map[string]bool{}
	err = t.core.Query(ctx, driver.SQL(listSQL, t.part).Limit(most).Each(driver.Strings(func(id string) { ids[id] = true })))
	crashed = ids[anyWork]
	delete(ids, anyWork)
	return ids, crashed, err
}
