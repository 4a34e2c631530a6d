package sagadb

import (
	"context"

	"github.com/onceward/onceward/internal/storage/driver"
)

// wake leaves news for those of the instances that meet a further condition.
func (t Table) wake(ids []string, undo, and string) driver.Op {
	if len(ids) == 0 {
		return nil
	}
	return driver.SQL(`INSERT INTO {saga_wakes} (due_at, undo, kind, saga_id)
		SELECT {now}, `+undo+`, kind, id FROM {sagas} s WHERE id `+t.sql.among()+and, ids)
}

const (
	// obeys says that the instance s is ordered to undo by the news w, and still can.
	obeys = `(w.undo AND NOT s.no_return AND s.failed_step = '')`

	// deliver ends an UPDATE that passes news to instances. An order to undo is a
	// cancel that also reaches a child which is done.
	deliver = `SET wakes = s.wakes + 1, listening = false, cancelled = s.cancelled OR ` + obeys + `,
			status = CASE WHEN ` + obeys + ` THEN 'running' ELSE s.status END,
			due_at = CASE WHEN s.owner = '' AND (s.listening OR ` + obeys + `) THEN {now}` + hide + ` ELSE s.due_at END`
	deliverable = `s.id = w.saga_id AND s.flow <> '' AND (s.status NOT IN ` + ended + ` OR ` + obeys + `)`
)

// Deliver passes at most n pieces of news to a kind's instances. The kept signals of
// one that will never use them become time-outs for its hook. News for an instance that
// a transaction holds is put off for a moment.
func (t Table) Deliver(ctx context.Context, kind string, n int) error {
	return t.core.RunIndexed(ctx, t.sql.deliver(kind, n))
}
