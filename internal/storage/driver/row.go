package driver

import (
	"fmt"
	"time"
)

// Row is a row of a result. Scan a time with Time, and microseconds with Micros.
type Row interface {
	Scan(dest ...any) error
}

// Scan returns a Statement.Row that reads each row into the fields of a new T,
// and passes that to each.
func Scan[T any](each func(T), fields func(*T) []any) func(Row) error {
	return func(row Row) error {
		var v T
		if err := row.Scan(fields(&v)...); err != nil {
			return err
		}
		each(v)
		return nil
	}
}

// Strings is Scan for a result with one column of text.
func Strings(each func(string)) func(Row) error {
	return Scan(each, func(s *string) []any { return []any{s} })
}

// Append returns a function for Scan that adds each value to list.
func Append[T any](list *[]T) func(T) { return func(v T) { *list = append(*list, v) } }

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

// Micros returns a destination for Row.Scan that reads microseconds into d.
func Micros(d *time.Duration) any { return (*microsScanner)(d) }

type microsScanner time.Duration

func (d *microsScanner) Scan(src any) error {
	micros, ok := src.(int64)
	if !ok {
		return fmt.Errorf("cannot read microseconds from %T", src)
	}
	*d = microsScanner(time.Duration(micros) * time.Microsecond)
	return nil
}
