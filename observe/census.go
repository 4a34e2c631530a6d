package observe

import (
	"cmp"
	"context"
	"fmt"

	"github.com/onceward/onceward/internal/storage"
)

// exactUpTo is the most rows that one count walks over.
const exactUpTo = 10_000

// census counts rows at a cost that does not grow with their number.
type census struct{ core *storage.Core }

// tally is one count. Its strings are SQL constants.
type tally struct {
	into    *int64
	table   string
	indexed string // a condition that an index answers
	order   string // that index's next column, which keeps the planner on it
	filter  string // a further condition, if there is one
	args    []any
}

// estimates holds, by dialect, a query for about how many rows of the table
// %[1]s meet the condition %[2]s.
var estimates = map[storage.Dialect]string{
	// About 1,000 pages. The fixed seed keeps an unchanged table's figure steady.
	storage.Postgres: `SELECT (found * 100 / share)::bigint
		FROM (SELECT least(100, 100 * 1000.0 * current_setting('block_size')::int / greatest(pg_relation_size('%[1]s'), 1)) AS share) s,
		LATERAL (SELECT count(*) AS found FROM %[1]s TABLESAMPLE SYSTEM (share) REPEATABLE (1) WHERE %[2]s) f`,

	// One row id in each of about 4,000 equal stretches. Its place in the
	// stretch is scrambled, in case rows of different sorts take turns.
	storage.SQLite: `WITH RECURSIVE
		ends (low, high) AS (SELECT (SELECT min(rowid) FROM %[1]s), (SELECT max(rowid) FROM %[1]s)),
		stretches (n, start, width) AS (
			SELECT 0, low, (high - low) / 4000 + 1 FROM ends
			UNION ALL SELECT n + 1, start + width, width FROM stretches, ends WHERE start + width <= high)
		SELECT coalesce(sum(width), 0) FROM stretches CROSS JOIN %[1]s t NOT INDEXED
		WHERE t.rowid = start + n * n * 2654435761 %% 4294967291 %% width AND %[2]s`,
}

// count fills in the tallies, in two round trips at most.
func (c *census) count(ctx context.Context, tallies ...tally) error {
	walked := make([]int64, len(tallies))
	var stmts []storage.Statement
	for i, t := range tallies {
		stmts = append(stmts, storage.Statement{
			SQL: fmt.Sprintf(`SELECT count(*), count(*) FILTER (WHERE wanted) FROM (SELECT %s AS wanted FROM %s WHERE %s ORDER BY %s LIMIT %d) head`,
				cmp.Or(t.filter, "true"), t.table, t.indexed, t.order, exactUpTo+1),
			Args: t.args, Row: storage.Into(&walked[i], t.into),
		})
	}
	if err := c.query(ctx, stmts...); err != nil {
		return err
	}

	stmts = nil
	for i, t := range tallies {
		if walked[i] <= exactUpTo {
			continue
		}
		stmts = append(stmts, storage.Statement{
			SQL:  fmt.Sprintf(estimates[c.core.Dialect], t.table, t.indexed+" AND "+cmp.Or(t.filter, "true")),
			Args: t.args,
			Row: func(row storage.Row) error {
				var estimate int64
				err := row.Scan(&estimate)
				*t.into = max(*t.into, estimate)
				return err
			},
		})
	}
	return c.query(ctx, stmts...)
}

// hop moves values on to the next distinct ones in an index, which costs one
// lookup where DISTINCT would read every row.
func (c *census) hop(ctx context.Context, sql string, values ...*string) (found bool, err error) {
	args, dest := make([]any, len(values)), make([]any, len(values))
	for i, v := range values {
		args[i], dest[i] = *v, v
	}
	err = c.query(ctx, storage.Statement{SQL: sql, Args: args, Row: func(row storage.Row) error {
		found = true
		return row.Scan(dest...)
	}})
	return found, err
}

func (c *census) query(ctx context.Context, stmts ...storage.Statement) error {
	if len(stmts) == 0 {
		return nil
	}
	return c.core.Query(ctx, append([]storage.Statement{c.core.UseIndexes()}, stmts...)...)
}
