package console

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// count groups the digits of n in threes.
func count(n int64) string {
	s := strconv.FormatInt(n, 10)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func several(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return count(n) + " " + noun
}

// span writes d in its largest unit, with a decimal if it is under ten of them.
func span(d time.Duration) string {
	size, name := time.Millisecond, "ms"
	switch {
	case d >= 48*time.Hour:
		size, name = 24*time.Hour, "d"
	case d >= time.Hour:
		size, name = time.Hour, "h"
	case d >= time.Minute:
		size, name = time.Minute, "min"
	case d >= time.Second, d == 0:
		size, name = time.Second, "s"
	case d < time.Millisecond:
		size, name = time.Microsecond, "µs"
	}
	n := float64(d) / float64(size)
	if n >= 10 {
		return fmt.Sprintf("%.0f %s", n, name)
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", n), ".0") + " " + name
}

func ago(now, t time.Time) string {
	switch d := now.Sub(t).Truncate(time.Second); {
	case d > 0:
		return span(d) + " ago"
	case d < 0:
		return "in " + span(-d)
	}
	return "just now"
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

func clock(t time.Time) string { return t.UTC().Format("15:04:05.000") }

// words writes a state of any of the library's string types.
func words(state any) string { return strings.ReplaceAll(fmt.Sprint(state), "_", " ") }

// tone is the class that colours a state.
func tone(state any) string {
	switch s := words(state); s {
	case "parked", "stuck", "undo stuck", "failed", "undo failed", "refused":
		return "bad"
	case "retrying", "undoing", "recovered", "late", "expired", "unused":
		return "warn"
	case "done", "omitted", "sent", "handled", "used", "signalled":
		return "good"
	case "undone":
		return "back"
	case "running", "pending", "waiting", "delayed", "resumed", "kept":
		return "busy"
	}
	return "plain"
}

// moving reports whether a state changes soon, with no help from anyone.
func moving(state string) bool {
	return state == "pending" || state == "retrying" || state == "running" || state == "undoing"
}
