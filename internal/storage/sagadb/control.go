package sagadb

import (
	"context"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// process is true of an instance of one.
const process = `plan IN ('', '` + StuckProcessPlan + `')`

// Resume makes a stuck saga due, with its attempts restored, or has a stuck process
// wait again. It returns the status from before, and whether that allowed it. The error
// can be onceward.ErrNotFound.
func (t Table) Resume(ctx context.Context, id string) (was Status, done bool, err error) {
	return t.control(ctx, id, "resumed", `status = 'stuck'`, nil,
		`status = CASE WHEN `+process+` THEN 'waiting' WHEN failed_step = '' THEN 'running' ELSE 'undoing' END,
		error = CASE WHEN `+process+` THEN '' ELSE error END, plan = CASE WHEN `+process+` THEN '' ELSE plan END,
		due_at = CASE WHEN NOT `+process+` THEN {now}`+hideFlows+` END, attempts = 0, version = version + 1`)
}

// CancelTimeout is the name of the time-out that calls a process's cancel hook. Its
// payload is the flow that the process had.
const CancelTimeout = "cancel"

// Cancel flags a saga that can still turn back for its worker. It ends a process, and
// requests the time-out hookID for its hook. It returns as Resume does.
func (t Table) Cancel(ctx context.Context, id, hookID string) (was Status, done bool, err error) {
	const (
		allowed   = `status NOT IN ` + ended + ` AND NOT no_return AND (failed_step = '' OR cancelled)`
		ifProcess = `CASE WHEN ` + process + ` THEN `
	)
	hook := driver.SQL(`INSERT INTO {saga_timeouts} (fires_at, due_at, id, saga_id, kind, key, name, correlation_id, envelope, payload)
		SELECT {now}, {now}, $2, id, kind || '`+HookSuffix+`', key, '`+CancelTimeout+`', correlation_id, envelope, `+
		dialect.Choose(t.core.Dialect, `convert_to(flow, 'UTF8')`, `CAST(flow AS BLOB)`)+`
		FROM {sagas} WHERE id = $1 AND `+process+` AND `+allowed, id, hookID)
	return t.control(ctx, id, "cancelled", allowed, hook,
		`cancelled = true,
		status = `+ifProcess+`'cancelled' WHEN status IN ('stuck', 'waiting') AND failed_step = '' THEN 'running' ELSE status END,
		expires_at = `+ifProcess+`{after retention} END,
		flow = `+ifProcess+`'' ELSE flow END, plan = `+ifProcess+`'' ELSE plan END, error = `+ifProcess+`'' ELSE error END,
		due_at = `+ifProcess+`NULL WHEN owner = '' AND failed_step = '' THEN {now}`+hideFlows+` ELSE due_at END`)
}

// Park makes a failing instance stuck. It returns as Resume does.
//
// It takes the instance as a claim does: an owner's next write or renewal finds that
// it has lost it, and the try that the owner had begun may have taken effect.
func (t Table) Park(ctx context.Context, id string) (was Status, done bool, err error) {
	return t.control(ctx, id, "parked", failing, nil,
		`status = 'stuck', doubt = doubt OR owner <> '', owner = '', due_at = NULL, version = version + 1,
		failure = CASE WHEN failed_step = '' THEN $2 ELSE failure END`, []byte{}) // or a waiter is told why it was stuck before
}

// control changes an instance that meets a condition, notes that in its history and
// tells its parent. before may be nil. args are those of set, from $2.
func (t Table) control(ctx context.Context, id, event, condition string, before driver.Op, set string, args ...any) (was Status, done bool, err error) {
	var changed int64
	err = t.core.Run(ctx,
		driver.SQL(t.sql.forUpdate(`SELECT status FROM {sagas} WHERE id = $1`), id).Into((*string)(&was)),
		driver.SQL(`INSERT INTO {saga_history} (at, saga_id, event, step)
			SELECT {now}, id, '`+event+`', step FROM {sagas} WHERE id = $1 AND `+condition, id),
		driver.SQL(`INSERT INTO {saga_wakes} (due_at, kind, saga_id)
			SELECT {now}, kind, id FROM {sagas} WHERE id = (SELECT parent_id FROM {sagas} WHERE id = $1 AND `+condition+`)`, id),
		before,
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
