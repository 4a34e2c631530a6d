package dialect

import (
	"fmt"
	"strings"

	"github.com/onceward/onceward/internal/storage/driver"
)

// Leases says how to renew the leases in a table. In its SQL, t is a row of the
// table and c is a request.
type Leases struct {
	Table     string
	Columns   string // of c, as "name type, ..."
	Held      string // finds t by its primary key, if c's owner has it
	Set       string
	Returning string // columns of t that c does not have, or nothing
}

func (l Leases) returning() string {
	if l.Returning == "" {
		return ""
	}
	return ", " + l.Returning
}

// Renew looks up each row by itself, so that no plan reads the whole table.
func (postgres) Renew(l Leases, requests [][]any, held func(driver.Row) error) driver.Op {
	sql := fmt.Sprintf(`WITH asked AS MATERIALIZED %[1]s,
		free AS MATERIALIZED (
			SELECT c.*, t.place FROM asked c, LATERAL (SELECT ctid AS place FROM %[2]s t WHERE %[3]s FOR NO KEY UPDATE SKIP LOCKED) t
		), renewed AS (
			UPDATE %[2]s t SET %[4]s FROM free c WHERE t.ctid = c.place RETURNING c.n, true%[5]s
		)
		SELECT * FROM renewed UNION ALL
		SELECT c.n, t.* FROM asked c, LATERAL (SELECT false%[5]s FROM %[2]s t WHERE %[3]s LIMIT 1) t
		WHERE c.n NOT IN (SELECT n FROM renewed)`,
		PostgresUnnest(l.Columns+", n bigint"), l.Table, l.Held, l.Set, l.returning())
	return driver.SQL(sql, PostgresArrays(requests)...).Each(held)
}

// Renew has a statement for each row, since they cost no round trip.
func (sqlite) Renew(l Leases, requests [][]any, held func(driver.Row) error) driver.Op {
	var columns []string
	for column := range strings.SplitSeq(l.Columns, ",") {
		columns = append(columns, fmt.Sprintf("$%d AS %s", len(columns)+1, strings.Fields(column)[0]))
	}
	sql := fmt.Sprintf(`UPDATE %s AS t SET %s FROM (SELECT %s) AS c WHERE %s RETURNING $%d, true%s`,
		l.Table, l.Set, strings.Join(columns, ", "), l.Held, len(columns)+1, l.returning())
	ops := make(driver.Ops, len(requests))
	for i, request := range requests {
		ops[i] = driver.SQL(sql, request...).Each(held)
	}
	return ops
}
