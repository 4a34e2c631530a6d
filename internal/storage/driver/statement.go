package driver

import "strconv"

// Op is an operation on the database: any number of statements, which run in
// order and put their results where the Op was told to. A nil Op does nothing.
type Op interface {
	appendTo(stmts []Statement) []Statement
}

// Ops is operations that run in order.
type Ops []Op

func (ops Ops) appendTo(stmts []Statement) []Statement {
	for _, op := range ops {
		if op != nil {
			stmts = op.appendTo(stmts)
		}
	}
	return stmts
}

// Statements returns a new list of the operations' statements.
func (ops Ops) Statements() []Statement { return ops.appendTo(make([]Statement, 0, len(ops)+2)) }

// Statement is one SQL statement, and where its result goes.
type Statement struct {
	// SQL is a constant with $1 placeholders and the macros of package dialect.
	SQL string

	// Args are strings, []byte, int64, int, bool or nil. A nil []byte is NULL.
	// []int64, []string and [][]byte are arrays on PostgreSQL, where they need
	// a cast, and JSON arrays for json_each on SQLite, where bytes are in hex.
	Args []any

	// Row, if set, is called for each row.
	Row func(Row) error

	// Affected, if set, receives the number of rows changed or returned.
	Affected *int64
}

func (s Statement) appendTo(stmts []Statement) []Statement { return append(stmts, s) }

// SQL returns a statement whose result is not wanted.
func SQL(sql string, args ...any) Statement { return Statement{SQL: sql, Args: args} }

// Into returns s with its row scanned into dest.
func (s Statement) Into(dest ...any) Statement {
	return s.Each(func(r Row) error { return r.Scan(dest...) })
}

// Each returns s with row called for each row.
func (s Statement) Each(row func(Row) error) Statement {
	s.Row = row
	return s
}

// Count returns s with the number of its rows put in n.
func (s Statement) Count(n *int64) Statement {
	s.Affected = n
	return s
}

// Limit returns s cut off at n rows. n becomes part of the SQL, so it must be a constant.
func (s Statement) Limit(n int) Statement {
	s.SQL += " LIMIT " + strconv.Itoa(n)
	return s
}

// NotNull returns b as an argument that is empty, and not NULL, if b is nil.
func NotNull(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

// Bit returns b as an argument that can be in an array: 1 or 0.
func Bit(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
