package outboxdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Delay writes the batch's one message with exec, to fall due after d.
func (b Batch) Delay(ctx context.Context, exec storage.Exec, d time.Duration) error {
	var written int64
	write := func(displaced bool) error {
		return exec(ctx, b.table.sql.delay(b.Messages[0], max(d, 0).Microseconds(), displaced, &written))
	}
	if err := write(false); err != nil || written > 0 {
		return err
	}
	return write(true)
}

// Cancel deletes a delayed message with exec, and reports false if there is none
// or it has fallen due.
func (Table) Cancel(ctx context.Context, exec storage.Exec, id string) (bool, error) {
	var n int64
	err := exec(ctx, driver.SQL(`DELETE FROM {outbox_held} WHERE id = $1 AND state = 'delayed' AND due_at > {now}`, id).Count(&n))
	return err == nil && n > 0, err
}

// Promote moves delayed messages that have fallen due to the end of the outbox.
// It passes over any that is being cancelled.
func (t Table) Promote(ctx context.Context, owner string, seqs []int64) (promoted int64, err error) {
	err = t.write(ctx, owner, t.sql.promote(owner, seqs, &promoted))
	return promoted, err
}
