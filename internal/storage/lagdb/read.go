package lagdb

import (
	"context"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Timing is a stored row.
type Timing struct {
	Group, Topic                string
	CreatedAt, DoneAt, FailedAt time.Time
	Took                        time.Duration
	Error                       string
}

// Timings returns a message's rows, by group.
func (t Table) Timings(ctx context.Context, id string) (all []Timing, err error) {
	const sql = `SELECT consumer_group, topic, created_at, done_at, failed_at, took, error FROM {lag} WHERE id = $1 ORDER BY consumer_group`
	err = t.core.Query(ctx, driver.SQL(sql, id).Each(driver.Scan(driver.Append(&all), func(v *Timing) []any {
		return []any{&v.Group, &v.Topic, driver.Time(&v.CreatedAt), driver.Time(&v.DoneAt), driver.Time(&v.FailedAt), driver.Micros(&v.Took), &v.Error}
	})))
	return all, err
}

// Bucket is rows of one topic and group whose lags are at most 1% apart.
type Bucket struct {
	Topic, Group  string
	Count, Failed int64

	// Longest is negative in the bucket of the rows that are not done.
	Longest time.Duration
}

// summarizeSQL sorts the lags of the last $1 microseconds into buckets that are at
// most 1% wide, in one pass and with no sort of the rows. A row that is not done has
// no bucket.
func summarizeSQL(micros, bucket string) string {
	return `SELECT topic, consumer_group, count(*), count(failed_at), coalesce(max(micros), -1)
		FROM (SELECT topic, consumer_group, failed_at, ` + micros + ` AS micros FROM {lag} WHERE created_at > {after $1}) l
		GROUP BY topic, consumer_group, ` + bucket
}

// Buckets reads the buckets of the messages created in the last window.
func (t Table) Buckets(window time.Duration, each func(Bucket)) storage.Op {
	return driver.SQL(t.sql.summarizeSQL(), -window.Microseconds()).Each(driver.Scan(each, func(b *Bucket) []any {
		return []any{&b.Topic, &b.Group, &b.Count, &b.Failed, driver.Micros(&b.Longest)}
	}))
}

// Sample is one row's times.
type Sample struct {
	CreatedAt, DoneAt time.Time
	Consumer          bool // and not the relay
}

// Newest reads the last rows that were created after from, and no later than to.
func (Table) Newest(from, to time.Time, limit int, each func(Sample)) storage.Op {
	const sql = `SELECT created_at, done_at, consumer_group <> '' FROM {lag}
		WHERE created_at > {time $1} AND created_at <= {time $2} ORDER BY created_at DESC`
	return driver.SQL(sql, from.UnixMicro(), to.UnixMicro()).Limit(limit).Each(driver.Scan(each, func(s *Sample) []any {
		return []any{driver.Time(&s.CreatedAt), driver.Time(&s.DoneAt), &s.Consumer}
	}))
}

// Traced names a message that has a row.
type Traced struct{ ID, Topic, CorrelationID string }

// Trace reads the rows of a message.
func (Table) Trace(id string, limit int, each func(Traced)) storage.Op {
	return trace(`id = $1`, id, limit, each)
}

// TraceByCorrelation reads the relay's rows with a correlation id.
func (Table) TraceByCorrelation(id string, limit int, each func(Traced)) storage.Op {
	return trace(`correlation_id = $1 AND consumer_group = ''`, id, limit, each)
}

func trace(where, id string, limit int, each func(Traced)) storage.Op {
	return driver.SQL(`SELECT id, topic, correlation_id FROM {lag} WHERE `+where, id).Limit(limit).
		Each(driver.Scan(each, func(m *Traced) []any { return []any{&m.ID, &m.Topic, &m.CorrelationID} }))
}
