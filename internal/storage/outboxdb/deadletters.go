package outboxdb

import (
	"context"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

const (
	parkedColumns = `seq, ` + stored + `, attempts, error, failed_at`

	// The || keeps these lookups on the index of ids, however few rows the
	// planner believes to be parked.
	parkedByID   = `id = $1 AND state || '' = 'parked'`
	getParkedSQL = `SELECT ` + parkedColumns + ` FROM {outbox_held} WHERE ` + parkedByID + ` ORDER BY seq + 0 LIMIT 1`
	replaySQL    = `UPDATE {outbox_held} SET state = 'retrying', attempts = 0, due_at = {now} WHERE ` + parkedByID

	// Only the relay that reads a key may unblock it, because that relay must
	// then go back for the rows it passed over. So it deletes the row.
	discardSQL = `UPDATE {outbox_held} SET state = 'discarded', envelope = $2, payload = $2, due_at = {now} WHERE ` + parkedByID
)

func listParkedSQL(page pager) string {
	return page(parkedColumns, `{outbox_held}`, `state = 'parked' AND seq > $1`, `seq`, `$2`, `$3`)
}

// ListParked returns at most limit dead letters, and about so many bytes, from
// after a seq. next is the seq to go on from, or 0 at the end.
func (t Table) ListParked(ctx context.Context, after int64, limit, bytes int) (letters []onceward.DeadLetter, next int64, err error) {
	err = t.core.QueryIndexed(ctx, driver.SQL(t.sql.queries().parked, after, limit+1, bytes).Each(func(row driver.Row) error {
		if len(letters) == limit {
			bytes = 0
			return nil
		}
		letter, r, err := scanDeadLetter(row)
		letters, next, bytes = append(letters, letter), r.Seq, bytes-r.Size
		return err
	}))
	if bytes > 0 {
		next = 0
	}
	return letters, next, err
}

func scanDeadLetter(row driver.Row) (letter onceward.DeadLetter, r Row, err error) {
	err = r.scanner(&letter.Attempts, &letter.Error, driver.Time(&letter.ParkedAt))(row)
	letter.Message = r.Message
	return letter, r, err
}

// GetParked returns a dead letter, or onceward.ErrNotFound.
func (t Table) GetParked(ctx context.Context, id string) (letter onceward.DeadLetter, err error) {
	err = byID(ctx, t.core.Query, driver.SQL(getParkedSQL, id).Each(func(row driver.Row) (err error) {
		letter, _, err = scanDeadLetter(row)
		return err
	}))
	return letter, err
}

// IsParked reads whether id is a dead letter's.
func (Table) IsParked(id string, parked *bool) storage.Op {
	return driver.SQL(`SELECT true FROM {outbox_held} WHERE `+parkedByID, id).Into(parked)
}

// Replay makes a dead letter due with all its attempts, or returns onceward.ErrNotFound.
func (t Table) Replay(ctx context.Context, id string) error {
	defer t.core.Wake(ctx, HeldSubject)
	return byID(ctx, t.core.Run, driver.SQL(replaySQL, id))
}

// Discard empties a dead letter for its relay to delete, or returns onceward.ErrNotFound.
func (t Table) Discard(ctx context.Context, id string) error {
	defer t.core.Wake(ctx, HeldSubject)
	return byID(ctx, t.core.Run, driver.SQL(discardSQL, id, []byte{}))
}

func byID(ctx context.Context, exec storage.Exec, s driver.Statement) error {
	var found int64
	err := exec(ctx, s.Count(&found))
	if err == nil && found == 0 {
		return onceward.ErrNotFound
	}
	return err
}
