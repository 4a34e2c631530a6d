package dialect

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	macro       = regexp.MustCompile(`\{([a-z_]+)(?: ([^{}]+))?\}`)
	placeholder = regexp.MustCompile(`\$(\d+)`)
)

// spelling is how a dialect writes the macros. Each %s is the macro's argument.
type spelling struct{ now, micros, epoch, skip, inSchema, placeholder string }

// Expand returns sql as d takes it, on a clock that is ahead of the database's.
// The macros are:
//
//	{name}       the table onceward_name, in the chosen schema
//	{now}        the database's time
//	{micros X}   X microseconds, to add to a time, for any expression X
//	{after X}    the database's time plus X microseconds
//	{time X}     the time that is X microseconds after 1970
//	{skip}       FOR UPDATE SKIP LOCKED, where the dialect has row locks
//
// A time is a timestamptz on PostgreSQL, and microseconds since 1970 on SQLite.
func Expand(d Dialect, schema string, ahead time.Duration, sql string) string {
	s := d.spelling()
	plus := func(at, micros string) string { return "(" + at + " + " + fmt.Sprintf(s.micros, micros) + ")" }
	if ahead != 0 {
		s.now = plus(s.now, strconv.FormatInt(ahead.Microseconds(), 10))
	}
	sql = macro.ReplaceAllStringFunc(sql, func(match string) string {
		name, arg, _ := strings.Cut(strings.Trim(match, "{}"), " ")
		switch name {
		case "now":
			return s.now
		case "micros":
			return fmt.Sprintf(s.micros, arg)
		case "after":
			return plus(s.now, arg)
		case "time":
			return plus(s.epoch, arg)
		case "skip":
			return s.skip
		}
		if schema == "" {
			return "onceward_" + name
		}
		return fmt.Sprintf(s.inSchema, schema) + "onceward_" + name
	})
	return placeholder.ReplaceAllString(sql, s.placeholder)
}

// KeyUnder matches a column named key that is $1, a slash and more. It is a range
// of an index, since 0 follows the slash, and gives no meaning to % or _.
const KeyUnder = `key > $1 || '/' AND key < $1 || '0'`
