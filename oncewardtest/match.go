package oncewardtest

import (
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/codec/canonjson"
)

// Match describes messages. A field that is left out matches anything, so the
// zero Match matches every message.
type Match struct {
	_ compat.Keyed

	Topic string
	Key   string

	// Headers must all be on the message, which may have others.
	Headers map[string]string

	// Payload is the whole payload. JSON may differ in white space and in the
	// order of its keys.
	Payload string

	// Delay is what EnqueueAfter was given.
	Delay time.Duration
}

// differences names the fields in which m is not what w describes.
func (w Match) differences(m Message) (fields []string) {
	note := func(field string, differs bool) {
		if differs {
			fields = append(fields, field)
		}
	}
	note("topic", w.Topic != "" && w.Topic != m.Topic)
	note("key", w.Key != "" && w.Key != m.Key)
	note("headers", !contains(m.Headers, w.Headers))
	note("delay", w.Delay != 0 && w.Delay.Truncate(time.Microsecond) != m.Delay)
	note("payload", w.Payload != "" && canonical([]byte(w.Payload)) != canonical(m.Payload))
	return fields
}

func (w Match) filter(all []Message) (found []Message) {
	for _, m := range all {
		if len(w.differences(m)) == 0 {
			found = append(found, m)
		}
	}
	return found
}

func contains(all, some map[string]string) bool {
	for name, want := range some {
		if got, ok := all[name]; !ok || got != want {
			return false
		}
	}
	return true
}

func canonical(payload []byte) string {
	const deepest = 1000
	if reduced, err := canonjson.Reduce(payload, deepest); err == nil {
		return "json " + string(reduced)
	}
	return "bytes " + string(payload)
}

// describe writes the fields that are set, with any control characters escaped.
func (w Match) describe() string {
	const longest = 300
	var parts []string
	add := func(set bool, format string, args ...any) {
		if set {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	add(w.Topic != "", "topic %q", w.Topic)
	add(w.Key != "", "key %q", w.Key)
	add(len(w.Headers) > 0, "headers %q", w.Headers)
	add(w.Delay != 0, "delay %v", w.Delay)
	add(w.Payload != "", "payload %#q", w.Payload[:min(len(w.Payload), longest)])
	add(len(w.Payload) > longest, "and %d bytes more", len(w.Payload)-longest)
	add(len(parts) == 0, "any message")
	return strings.Join(parts, ", ")
}

func (m Message) describe() string {
	return Match{Topic: m.Topic, Key: m.Key, Headers: m.Headers, Payload: string(m.Payload), Delay: m.Delay}.describe()
}
