package dedupdb

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/rowcount"
)

// GroupCount is how many dead letters a group has. A large count is an estimate.
type GroupCount struct {
	Group  string
	Parked int64
}

// CountParked counts the dead letters of the first groups that have any, by name.
func (t Table) CountParked(ctx context.Context, mostGroups int) (groups []GroupCount, err error) {
	const nextSQL = `SELECT consumer_group FROM {dedup_parked} WHERE consumer_group > $1 ORDER BY consumer_group LIMIT 1`
	for group := ""; len(groups) < mostGroups; {
		if found, err := rowcount.Next(ctx, t.core, nextSQL, &group); err != nil {
			return nil, err
		} else if !found {
			break
		}
		groups = append(groups, GroupCount{Group: group})
	}
	counts := make([]rowcount.Count, len(groups))
	for i, g := range groups {
		counts[i] = rowcount.Count{
			Into: &groups[i].Parked, Table: "{dedup_parked}", Indexed: "consumer_group = $1", Order: "seq", Args: []any{g.Group},
			Filter: "due_at IS NULL", // or else it is being replayed
		}
	}
	err = rowcount.Read(ctx, t.core, counts...)
	return slices.DeleteFunc(groups, func(g GroupCount) bool { return g.Parked == 0 }), err
}

// ParkedBy reads the groups that have a dead letter with an id.
func (Table) ParkedBy(id string, each func(group string)) storage.Op {
	return driver.SQL(`SELECT consumer_group FROM {dedup_parked} WHERE id = $1 AND due_at IS NULL`, id).Each(driver.Strings(each))
}

// Traced is a mark, as an operator sees it.
type Traced struct {
	ID, Topic, CorrelationID string
	MarkedAt                 time.Time
	Group, State             string
	Attempts                 int
	Error                    string
}

// Correlations reads the correlation ids of the marks for a message.
func (Table) Correlations(id string, limit int, each func(string)) storage.Op {
	return driver.SQL(`SELECT correlation_id FROM {dedup_marks} WHERE id = $1`, id).Limit(limit).Each(driver.Strings(each))
}

// Trace reads the marks for a message.
func (Table) Trace(id string, limit int, each func(Traced)) storage.Op {
	return trace(`id = $1`, id, limit, each)
}

// TraceByCorrelation reads the marks with a correlation id. Of the first 10,000 that it
// finds, the parked come first.
func (Table) TraceByCorrelation(id string, limit int, each func(Traced)) storage.Op {
	return trace(`correlation_id = $1 AND correlation_id <> ''`, id, limit, each)
}

func trace(where, id string, limit int, each func(Traced)) storage.Op {
	// A mark keeps its last error after a success.
	sql := `SELECT id, topic, correlation_id, marked_at, consumer_group, state, attempts, CASE WHEN state = 'done' THEN '' ELSE error END
		FROM (SELECT * FROM {dedup_marks} WHERE ` + where + ` LIMIT 10000) m ORDER BY state <> 'parked', marked_at`
	return driver.SQL(sql, id).Limit(limit).Each(driver.Scan(each, func(m *Traced) []any {
		return []any{&m.ID, &m.Topic, &m.CorrelationID, driver.Time(&m.MarkedAt), &m.Group, &m.State, &m.Attempts, &m.Error}
	}))
}
