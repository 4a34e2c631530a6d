package sagadb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Event is one entry of an instance's history. Seq and At are set as it is stored.
type Event struct {
	Seq                      int64
	At                       time.Time
	Kind, Step, Error        string
	Took                     time.Duration
	MessageID, CorrelationID string
}

const (
	noteSQL = `INSERT INTO {saga_history} (at, saga_id, event, step, error, took, message_id, correlation_id)
		VALUES ({now}, $1, $2, $3, $4, $5, $6, $7)`

	historySQL = `SELECT seq, event, step, at, took, error, message_id, correlation_id FROM {saga_history}
		WHERE saga_id = $1 AND seq > $2 ORDER BY seq LIMIT $3`

	countRepeatsSQL = `SELECT count(*) FROM {saga_history} WHERE saga_id = $1 AND seq >
		(SELECT coalesce(max(seq), 0) FROM {saga_history} WHERE saga_id = $1 AND error <> $2)`
)

// Note adds an event to an instance's history.
func (Table) Note(id string, e Event) storage.Op {
	return driver.SQL(noteSQL, id, e.Kind, e.Step, e.Error, e.Took.Microseconds(), e.MessageID, e.CorrelationID)
}

// History returns an instance's first events after a seq, or onceward.ErrNotFound.
func (t Table) History(ctx context.Context, id string, after int64, limit int) (events []Event, err error) {
	var exists int64
	err = t.core.QueryIndexed(ctx,
		driver.SQL(`SELECT 1 FROM {sagas} WHERE id = $1`, id).Into(&exists),
		driver.SQL(historySQL, id, after, limit).Each(driver.Scan(driver.Append(&events), func(e *Event) []any {
			return []any{&e.Seq, &e.Kind, &e.Step, driver.Time(&e.At), driver.Micros(&e.Took), &e.Error, &e.MessageID, &e.CorrelationID}
		})))
	if err == nil && exists == 0 {
		err = onceward.ErrNotFound
	}
	return events, err
}

// CountRepeats counts an instance's latest events that all have one error.
func (t Table) CountRepeats(ctx context.Context, id, text string) (n int, err error) {
	err = t.core.Query(ctx, driver.SQL(countRepeatsSQL, id, text).Into(&n))
	return n, err
}
