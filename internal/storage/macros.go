package storage

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
)

// macros caches expanded SQL for one setting of the clock.
type macros struct {
	ahead    time.Duration
	expanded sync.Map // string to string
}

var (
	macro       = regexp.MustCompile(`\{([a-z_]+)(?: ([^{}]+))?\}`)
	placeholder = regexp.MustCompile(`\$(\d+)`)
)

// Expand returns sql as the database takes it. The macros are:
//
//	{name}       the table onceward_name, in the chosen schema
//	{now}        the database's time
//	{after X}    the database's time plus X microseconds, for any expression X
//	{time X}     the time that is X microseconds after 1970
//	{skip}       FOR UPDATE SKIP LOCKED, where the dialect has row locks
//
// A time is a timestamptz on PostgreSQL, and microseconds since 1970 on SQLite.
func (c *Core) Expand(sql string) string {
	m := c.macros.Load()
	if done, ok := m.expanded.Load(sql); ok {
		return done.(string)
	}
	out := macro.ReplaceAllStringFunc(sql, func(match string) string {
		parts := macro.FindStringSubmatch(match)
		return c.expandMacro(parts[1], parts[2], m.ahead)
	})
	if c.Dialect == SQLite {
		out = placeholder.ReplaceAllString(out, "?$1")
	}
	m.expanded.Store(sql, out)
	return out
}

// spelling is how a dialect writes the macros.
type spelling struct{ now, plus, epoch, skip string }

var spellings = map[Dialect]spelling{
	Postgres: {
		now:   `statement_timestamp()`,
		plus:  `(%s + (%s)::bigint * interval '1 microsecond')`,
		epoch: `timestamptz 'epoch'`,
		skip:  `FOR UPDATE SKIP LOCKED`,
	},
	SQLite: {
		now:   `CAST(unixepoch('subsec') * 1000000 AS INTEGER)`,
		plus:  `(%s + (%s))`,
		epoch: `0`,
	},
}

func (c *Core) expandMacro(name, arg string, ahead time.Duration) string {
	s := spellings[c.Dialect]
	if ahead != 0 {
		s.now = fmt.Sprintf(s.plus, s.now, strconv.FormatInt(ahead.Microseconds(), 10))
	}
	switch name {
	case "now":
		return s.now
	case "after":
		return fmt.Sprintf(s.plus, s.now, arg)
	case "time":
		return fmt.Sprintf(s.plus, s.epoch, arg)
	case "skip":
		return s.skip
	}
	if c.Schema == "" {
		return "onceward_" + name
	}
	return `"` + c.Schema + `".onceward_` + name
}

// Unnest returns a PostgreSQL subquery whose columns, given as "name type, ...",
// come from the arrays $1 and on. It streams them, where unnest in FROM would
// first copy each into a store of its own.
func Unnest(columns string) string {
	var list []string
	for column := range strings.SplitSeq(columns, ",") {
		name, kind, _ := strings.Cut(strings.TrimSpace(column), " ")
		list = append(list, fmt.Sprintf("unnest($%d::%s[]) AS %s", len(list)+1, kind, name))
	}
	return "(SELECT " + strings.Join(list, ", ") + ")"
}

// expandAll expands each statement, and drops those with no SQL.
func (c *Core) expandAll(stmts []Statement) []Statement {
	out := make([]Statement, 0, len(stmts))
	for _, s := range stmts {
		if s.SQL != "" {
			s.SQL = c.Expand(s.SQL)
			out = append(out, s)
		}
	}
	return out
}

// Advance moves the database's time forward as this Core sees it, and wakes
// everything that waits on it. It is for tests.
func (c *Core) Advance(d time.Duration) {
	for {
		old := c.macros.Load()
		if c.macros.CompareAndSwap(old, &macros{ahead: old.ahead + d}) {
			c.wakes.signalAll()
			for jumped := range c.jumps.Range {
				loop.Signal(jumped.(chan struct{}))
			}
			return
		}
	}
}

// Time returns a destination for Row.Scan that reads a time into t, in UTC.
// NULL is the zero time.
func Time(t *time.Time) any { return (*timeScanner)(t) }

type timeScanner time.Time

func (t *timeScanner) Scan(src any) error {
	switch v := src.(type) {
	case nil:
		*t = timeScanner{}
	case time.Time:
		*t = timeScanner(v.UTC())
	case int64:
		*t = timeScanner(time.UnixMicro(v).UTC())
	default:
		return fmt.Errorf("cannot read a time from %T", src)
	}
	return nil
}
