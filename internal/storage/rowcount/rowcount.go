// Package rowcount counts a table's rows at a cost that does not grow with their number.
package rowcount

import (
	"cmp"
	"context"
	"fmt"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
)

// exactUpTo is the most rows that one count walks over.
const exactUpTo = 10_000

// Count is one count. Its strings are SQL constants.
type Count struct {
	Into    *int64
	Table   string
	Indexed string // a condition that an index answers
	Order   string // that index's next column, which keeps the planner on it
	Filter  string // a further condition, if there is one
	Args    []any
}

// These estimate how many rows of the table %[1]s meet the condition %[2]s.
const (
	// About 1,000 pages. The fixed seed keeps an unchanged table's figure steady.
	postgresEstimate = `SELECT (found * 100 / share)::bigint
		FROM (SELECT least(100, 100 * 1000.0 * current_setting('block_size')::int / greatest(pg_relation_size('%[1]s'), 1)) AS share) s,
		LATERAL (SELECT count(*) AS found FROM %[1]s TABLESAMPLE SYSTEM (share) REPEATABLE (1) WHERE %[2]s) f`

	// One row id in each of about 4,000 equal stretches. Its place in the
	// stretch is scrambled, in case rows of different sorts take turns.
	sqliteEstimate = `WITH RECURSIVE
		ends (low, high) AS (SELECT (SELECT min(rowid) FROM %[1]s), (SELECT max(rowid) FROM %[1]s)),
		stretches (n, start, width) AS (
			SELECT 0, low, (high - low) / 4000 + 1 FROM ends
			UNION ALL SELECT n + 1, start + width, width FROM stretches, ends WHERE start + width <= high)
		SELECT coalesce(sum(width), 0) FROM stretches CROSS JOIN %[1]s t NOT INDEXED
		WHERE t.rowid = start + n * n * 2654435761 %% 4294967291 %% width AND %[2]s`
)

// Read fills in the counts, in two round trips at most. One that is past
// exactUpTo is estimated from a sample.
func Read(ctx context.Context, core *storage.Core, counts ...Count) error {
	walked := make([]int64, len(counts))
	var ops driver.Ops
	for i, c := range counts {
		sql := fmt.Sprintf(`SELECT count(*), count(*) FILTER (WHERE wanted) FROM (SELECT %s AS wanted FROM %s WHERE %s ORDER BY %s LIMIT %d) head`,
			cmp.Or(c.Filter, "true"), c.Table, c.Indexed, c.Order, exactUpTo+1)
		ops = append(ops, driver.SQL(sql, c.Args...).Into(&walked[i], c.Into))
	}
	if err := core.QueryIndexed(ctx, ops...); err != nil {
		return err
	}

	ops = nil
	estimates := make([]int64, len(counts))
	for i, c := range counts {
		if walked[i] > exactUpTo {
			sql := fmt.Sprintf(dialect.Choose(core.Dialect, postgresEstimate, sqliteEstimate), c.Table, c.Indexed+" AND "+cmp.Or(c.Filter, "true"))
			ops = append(ops, driver.SQL(sql, c.Args...).Into(&estimates[i]))
		}
	}
	err := core.QueryIndexed(ctx, ops...)
	for i, c := range counts {
		*c.Into = max(*c.Into, estimates[i])
	}
	return err
}

// Next moves values on to the next distinct ones in an index, which costs one
// lookup where DISTINCT would read every row. sql takes the values and returns them.
func Next(ctx context.Context, core *storage.Core, sql string, values ...*string) (found bool, err error) {
	args, dest := make([]any, len(values)), make([]any, len(values))
	for i, v := range values {
		args[i], dest[i] = *v, v
	}
	var n int64
	err = core.QueryIndexed(ctx, driver.SQL(sql, args...).Into(dest...).Count(&n))
	return n > 0, err
}
