// Package check refuses bad input, in the same words in every package.
package check

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/onceward/onceward"
)

type invalidError string

func (e invalidError) Error() string        { return string(e) }
func (e invalidError) Is(target error) bool { return target == onceward.ErrInvalid }

// Invalid returns an error that matches onceward.ErrInvalid.
func Invalid(format string, args ...any) error {
	return invalidError(fmt.Sprintf(format, args...))
}

// Reason returns the text of the library's own refusal inside err, without what
// others have wrapped around it, or "" if there is none.
func Reason(err error) string {
	if e, ok := errors.AsType[*onceward.LimitError](err); ok {
		return e.Error()
	}
	e, _ := errors.AsType[invalidError](err)
	return string(e)
}

// Size refuses a size over limit.
func Size(field string, size, limit int) error {
	if size > limit {
		return &onceward.LimitError{Field: field, Size: size, Limit: limit}
	}
	return nil
}

// Text refuses a string that is over limit, or that a text column cannot hold.
func Text(field, s string, limit int) error {
	switch {
	case len(s) > limit:
		return Size(field, len(s), limit)
	case !utf8.ValidString(s):
		return Invalid("%s is not valid UTF-8", field)
	case strings.IndexByte(s, 0) >= 0:
		return Invalid("%s contains a NUL byte", field)
	}
	return nil
}

// Name is Text for a required field.
func Name(field, s string, limit int) error {
	if s == "" {
		return Invalid("%s is required", field)
	}
	return Text(field, s, limit)
}

// Default refuses a negative setting, and replaces a zero one with fallback.
func Default[T ~int | ~int64](field string, value *T, fallback T) error {
	if *value < 0 {
		return Invalid("%s is %v, and must not be negative", field, *value)
	}
	*value = cmp.Or(*value, fallback)
	return nil
}

// Backoff refuses waits that are negative or in the wrong order.
func Backoff(b onceward.Backoff) error {
	if b.Initial < 0 || b.Max < 0 || b.Max > 0 && b.Max < b.Initial {
		return Invalid("Backoff runs from %v to %v, and must neither be negative nor shrink", b.Initial, b.Max)
	}
	return nil
}

const mostNameBytes = 800

// Limits fills in l's defaults, and refuses limits that cannot be kept.
func Limits(l *onceward.Limits) error {
	if l.NameBytes > mostNameBytes {
		return Invalid("Limits.NameBytes is %d, and can be at most %d", l.NameBytes, mostNameBytes)
	}
	return cmp.Or(
		Default("Limits.NameBytes", &l.NameBytes, 255),
		Default("Limits.HeaderBytes", &l.HeaderBytes, 64<<10),
		Default("Limits.PayloadBytes", &l.PayloadBytes, 4<<20),
	)
}

// Page fills in p's default limit, and refuses one out of range.
func Page(p *onceward.Page) error {
	const most = 1000
	if p.Limit > most {
		return Invalid("Page.Limit is %d, and can be at most %d", p.Limit, most)
	}
	return Default("Page.Limit", &p.Limit, 100)
}

// traceBytes is the most trace state that the W3C asks systems to carry.
const traceBytes = 512

// Message refuses a message that is incomplete or past a limit.
func Message(m onceward.Message, l onceward.Limits) error {
	headers := 0
	for name, value := range m.Headers {
		// AMQP cannot carry a longer name.
		if err := Name("message header name", name, 255); err != nil {
			return err
		}
		headers += len(name) + len(value)
	}
	return cmp.Or(
		Name("message id", m.ID, l.NameBytes),
		Name("message topic", m.Topic, l.NameBytes),
		Text("message key", m.Key, l.NameBytes),
		Size("message headers", headers, l.HeaderBytes),
		Size("message payload", len(m.Payload), l.PayloadBytes),
		Origin(m.Origin, l),
	)
}

// Origin refuses an origin that cannot be stored.
func Origin(o onceward.Origin, l onceward.Limits) error {
	return cmp.Or(
		Text("correlation id", o.CorrelationID, l.NameBytes),
		Text("causation id", o.CausationID, l.NameBytes),
		Text("trace parent", o.TraceParent, traceBytes),
		Text("trace state", o.TraceState, traceBytes),
	)
}

// Storable makes s fit a text column of at most limit bytes. It is for text
// that must be kept whatever it holds, such as an error's.
func Storable(s string, limit int) string {
	s = strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
	if len(s) > limit {
		s = strings.ToValidUTF8(s[:limit], "")
	}
	return s
}

// ErrorText returns err's text in the form in which it is stored.
func ErrorText(err error) string { return Storable(err.Error(), 4<<10) }
