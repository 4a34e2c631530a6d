package sagadb

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/storage/rowcount"
)

// Count is how many instances have a status and a kind. A large count is an estimate.
type Count struct {
	Status, Kind string
	N            int64
}

// Stats returns the first counts, by status and then by kind, and the longest that
// an instance or a time-out of those kinds has been due.
func (t Table) Stats(ctx context.Context, mostCounts int) (all []Count, overdue time.Duration, err error) {
	var kinds []string
	for status, kind := "", ""; len(all) < mostCounts; {
		if found, err := rowcount.Next(ctx, t.core, nextPairSQL, &status, &kind); err != nil {
			return nil, 0, err
		} else if !found {
			break
		}
		if all = append(all, Count{Status: status, Kind: kind}); !slices.Contains(kinds, kind) {
			kinds = append(kinds, kind, kind+HookSuffix)
		}
	}
	if len(all) == 0 {
		return nil, 0, nil
	}
	due, err := t.NextDue(ctx, kinds)
	if err != nil {
		return nil, 0, err
	}
	for _, d := range due {
		overdue = max(overdue, storage.LongestSince(d.Now, d.Instance, d.Flow, d.Timeout, d.Wake))
	}
	counts := make([]rowcount.Count, len(all))
	for i, c := range all {
		counts[i] = rowcount.Count{Into: &all[i].N, Table: "{sagas}", Indexed: "status = $1 AND kind = $2", Order: "id", Args: []any{c.Status, c.Kind}}
	}
	err = rowcount.Read(ctx, t.core, counts...)
	return all, overdue, err
}

// Progress is what an Instance leaves out of how far a saga has got.
type Progress struct {
	NoReturn, Cancelled bool
	Undone              []string // steps
}

// Progress returns an instance's progress.
func (t Table) Progress(ctx context.Context, id string) (p Progress, err error) {
	err = t.core.QueryIndexed(ctx,
		driver.SQL(`SELECT no_return, cancelled FROM {sagas} WHERE id = $1`, id).Into(&p.NoReturn, &p.Cancelled),
		driver.SQL(`SELECT step FROM {saga_history} WHERE saga_id = $1 AND event = 'undone'`, id).Each(driver.Strings(driver.Append(&p.Undone))))
	return p, err
}

// Named is an instance that a name stands for.
type Named struct{ ID, CorrelationID string }

// Named reads the instances whose id or key is name, or whose key is name, a slash
// and more. Each of those ways has an index, and a limit of its own.
func (Table) Named(name string, limit int, each func(Named)) storage.Op {
	var ops driver.Ops
	for _, where := range []string{
		`id = $1`,
		`key = $1 AND latest`, `key = $1 AND NOT latest`,
		dialect.KeyUnder + ` AND latest`, dialect.KeyUnder + ` AND NOT latest`,
	} {
		ops = append(ops, driver.SQL(`SELECT id, correlation_id FROM {sagas} WHERE `+where, name).Limit(limit).
			Each(driver.Scan(each, func(n *Named) []any { return []any{&n.ID, &n.CorrelationID} })))
	}
	return ops
}

// StartedBy reads the ids of the instances with a correlation id. Of the first 10,000
// that it finds, the stuck and the failed come first, and children last.
func (Table) StartedBy(correlationID string, limit int, each func(id string)) storage.Op {
	const sql = `SELECT id FROM (SELECT id, status, parent_id, ` + hasFailed + ` AS failed FROM {sagas} WHERE correlation_id = $1 LIMIT 10000) s
		ORDER BY status <> 'stuck', NOT failed, parent_id <> '', id`
	return column(sql, correlationID, limit, each)
}

// TouchedBy reads the instance's id for each event with a correlation id.
func (Table) TouchedBy(correlationID string, limit int, each func(id string)) storage.Op {
	return column(`SELECT saga_id FROM {saga_history} WHERE correlation_id = $1 AND correlation_id <> ''`, correlationID, limit, each)
}

func column(sql, arg string, limit int, each func(string)) storage.Op {
	return driver.SQL(sql, arg).Limit(limit).Each(driver.Strings(each))
}

// TracedTimeout is a time-out without its content.
type TracedTimeout struct {
	FiresAt                        time.Time
	ID, Name, CorrelationID, Error string

	// Hook says that it calls a hook: a process's for a cancel, or a saga's for an unused signal.
	Hook bool
}

// TraceTimeouts reads an instance's time-outs.
func (Table) TraceTimeouts(id string, limit int, each func(TracedTimeout)) storage.Op {
	return driver.SQL(`SELECT fires_at, id, name, correlation_id, error, kind LIKE '%`+HookSuffix+`' FROM {saga_timeouts} WHERE saga_id = $1`, id).Limit(limit).
		Each(driver.Scan(each, func(t *TracedTimeout) []any {
			return []any{driver.Time(&t.FiresAt), &t.ID, &t.Name, &t.CorrelationID, &t.Error, &t.Hook}
		}))
}
