package outboxdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/rowcount"
)

// Stats is how much waits in the outbox. A large count is an estimate.
type Stats struct {
	Untried, Retrying, Delayed, Parked int64
	Relays                             int64

	// Oldest is how long the first pending message has waited, or a delayed one has been due.
	Oldest time.Duration

	// OldestRetrying is the age of the first retrying message.
	OldestRetrying time.Duration
}

const oldestSQL = `SELECT {now},
	(SELECT created_at FROM {outbox} ORDER BY seq LIMIT 1),
	(SELECT created_at FROM {outbox_held} WHERE state = 'retrying' ORDER BY seq LIMIT 1),
	(SELECT due_at FROM {outbox_held} WHERE outage = false AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
	(SELECT count(*) FROM {outbox_relays} WHERE expires_at > {now})`

// Stats counts the messages and the relays.
func (t Table) Stats(ctx context.Context) (s Stats, err error) {
	var now, untried, retrying, due time.Time
	err = t.core.QueryIndexed(ctx,
		driver.SQL(oldestSQL).Into(driver.Time(&now), driver.Time(&untried), driver.Time(&retrying), driver.Time(&due), &s.Relays))
	if err != nil {
		return s, err
	}
	s.Oldest, s.OldestRetrying = storage.LongestSince(now, untried, retrying, due), storage.LongestSince(now, retrying)
	err = rowcount.Read(ctx, t.core,
		rowcount.Count{Into: &s.Untried, Table: "{outbox}", Indexed: "true", Order: "seq"},
		rowcount.Count{Into: &s.Retrying, Table: "{outbox_held}", Indexed: "state = 'retrying'", Order: "seq"},
		rowcount.Count{Into: &s.Parked, Table: "{outbox_held}", Indexed: "state = 'parked'", Order: "seq"},
		rowcount.Count{Into: &s.Delayed, Table: "{outbox_held}", Indexed: "outage = false AND due_at IS NOT NULL", Order: "due_at", Filter: "state = 'delayed'"})
	return s, err
}

const untriedSQL = `SELECT topic, count(*) FROM (SELECT topic, created_at FROM {outbox} ORDER BY seq DESC LIMIT 100000) o
	WHERE created_at > {after $1} GROUP BY topic`

// CountUntried counts, by topic, the messages of the last window that await their
// first try, among the newest 100,000. The rest of its query stays on indexes.
func (t Table) CountUntried(window time.Duration, each func(topic string, n int64)) storage.Op {
	return driver.Ops{t.core.Dialect.UseIndexes(), driver.SQL(untriedSQL, -window.Microseconds()).Each(func(row driver.Row) error {
		var topic string
		var n int64
		err := row.Scan(&topic, &n)
		each(topic, n)
		return err
	})}
}

// Traced is a row without its content. Only a held one has the fields from State on.
type Traced struct {
	ID, Topic, CorrelationID, Key string
	CreatedAt                     time.Time
	Seq                           int64

	State    string
	Attempts int
	Error    string
	DueAt    time.Time
}

const tracedColumns = `id, topic, correlation_id, created_at, key, seq`

func (r *Traced) fields() []any {
	return []any{&r.ID, &r.Topic, &r.CorrelationID, driver.Time(&r.CreatedAt), &r.Key, &r.Seq}
}

func traceSQL(among string) string {
	return `SELECT ` + tracedColumns + ` FROM {outbox} WHERE id = $2 OR correlation_id ` + among + ` ORDER BY id <> $2, seq`
}

// TraceUntried reads the untried messages with an id, and then those with any of
// the correlation ids.
//
// The outbox has no index but its order, because every write pays for one. So this
// reads it through, which takes long only while there is a backlog.
func (t Table) TraceUntried(id string, correlationIDs []string, limit int, each func(Traced)) storage.Op {
	return driver.SQL(t.sql.queries().trace, correlationIDs, id).Limit(limit).Each(driver.Scan(each, (*Traced).fields))
}

// UntriedCorrelations reads the correlation ids of the untried messages with an id,
// at the cost of TraceUntried.
func (Table) UntriedCorrelations(id string, limit int, each func(string)) storage.Op {
	return driver.SQL(`SELECT correlation_id FROM {outbox} WHERE id = $1`, id).Limit(limit).Each(driver.Strings(each))
}

// HeldCorrelations reads the correlation ids of the held messages with an id.
func (Table) HeldCorrelations(id string, limit int, each func(string)) storage.Op {
	return driver.SQL(`SELECT correlation_id FROM {outbox_held} WHERE id = $1`, id).Limit(limit).Each(driver.Strings(each))
}

// TraceHeld reads the held messages with an id.
func (Table) TraceHeld(id string, limit int, each func(Traced)) storage.Op {
	return traceHeld(`id = $1`, id, limit, each)
}

// TraceHeldByCorrelation reads the held messages with a correlation id. Of the first
// 10,000 that it finds, the parked come first, and then the retrying.
func (Table) TraceHeldByCorrelation(id string, limit int, each func(Traced)) storage.Op {
	return traceHeld(`correlation_id = $1`, id, limit, each)
}

func traceHeld(where, id string, limit int, each func(Traced)) storage.Op {
	const columns = tracedColumns + `, state, attempts, error, due_at`
	return driver.SQL(`SELECT * FROM (SELECT `+columns+` FROM {outbox_held} WHERE `+where+` LIMIT 10000) h
		ORDER BY state <> 'parked', state <> 'retrying', seq`, id).Limit(limit).
		Each(driver.Scan(each, func(r *Traced) []any {
			return append(r.fields(), &r.State, &r.Attempts, &r.Error, driver.Time(&r.DueAt))
		}))
}

// Blockers reads the ids of the messages that hold back a key.
func (Table) Blockers(key string, limit int, each func(id string)) storage.Op {
	return driver.SQL(`SELECT id FROM {outbox_held} WHERE key = $1 AND blocks`, key).Limit(limit).Each(driver.Strings(each))
}
