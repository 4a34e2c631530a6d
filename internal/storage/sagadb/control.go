package sagadb

import (
	"context"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Resume makes a stuck instance due, with its attempts restored. It returns the
// status from before, and whether that allowed it. The error can be onceward.ErrNotFound.
func (t Table) Resume(ctx context.Context, id string) (was Status, done bool, err error) {
	return t.control(ctx, id, "resumed", `status = 'stuck'`,
		`status = CASE WHEN failed_step = '' THEN 'running' ELSE 'undoing' END, attempts = 0, due_at = {now}, version = version + 1`)
}

// Cancel ends a process, or flags a saga that can still turn back for its worker.
// It returns as Resume does.
func (t Table) Cancel(ctx context.Context, id string) (was Status, done bool, err error) {
	const waiting = `CASE WHEN status = 'waiting' THEN `
	return t.control(ctx, id, "cancelled",
		`expires_at IS NULL AND NOT no_return AND (failed_step = '' OR cancelled)`,
		`cancelled = true,
		status = `+waiting+`'cancelled' WHEN status = 'stuck' AND failed_step = '' THEN 'running' ELSE status END,
		expires_at = `+waiting+`{after retention} END,
		due_at = `+waiting+`NULL WHEN owner = '' AND failed_step = '' THEN {now} ELSE due_at END`)
}

// Park makes a failing instance stuck. It returns as Resume does.
//
// It takes the instance as a claim does: an owner's next write or renewal finds that
// it has lost it, and the try that the owner had begun may have taken effect.
func (t Table) Park(ctx context.Context, id string) (was Status, done bool, err error) {
	return t.control(ctx, id, "parked", failing,
		`status = 'stuck', doubt = doubt OR owner <> '', owner = '', due_at = NULL, version = version + 1,
		failure = CASE WHEN failed_step = '' THEN $2 ELSE failure END`, []byte{}) // or a waiter is told why it was stuck before
}

// control changes an instance that meets a condition, and notes that in its history.
// args are those of set, from $2.
func (t Table) control(ctx context.Context, id, event, condition, set string, args ...any) (was Status, done bool, err error) {
	var changed int64
	err = t.core.Run(ctx,
		driver.SQL(t.sql.forUpdate(`SELECT status FROM {sagas} WHERE id = $1`), id).Into((*string)(&was)),
		driver.SQL(`INSERT INTO {saga_history} (at, saga_id, event, step)
			SELECT {now}, id, '`+event+`', step FROM {sagas} WHERE id = $1 AND `+condition, id),
		driver.SQL(`UPDATE {sagas} SET updated_at = {now}, `+set+` WHERE id = $1 AND `+condition, append([]any{id}, args...)...).Count(&changed))
	switch {
	case err != nil:
		return "", false, err
	case was == "":
		return "", false, onceward.ErrNotFound
	case changed > 0:
		t.core.Wake(ctx, Subject)
	}
	return was, changed > 0, nil
}
