package idempotency

import (
	"net/http"
	"reflect"
	"slices"
	"strings"
)

// editKind is what a handler did to a header. The numbers are stored.
type editKind int

const (
	editSet    editKind = iota // replaced its values, perhaps with none
	editDelete                 // removed its name
	editAdd                    // kept values that were there
)

// edit is a handler's change to one header, apart from the values that outer
// middleware gave it, which may differ for a retry.
type edit struct {
	kind          editKind
	before, after []string // the handler's values, around those that it kept
	dropped       []string // the valueID of each that it took out

	// In the process that ran the handler, the header went from was to now.
	live     bool
	was, now []string
}

// edits are by header name.
type edits map[string]edit

func (e edit) own() []string { return slices.Concat(e.before, e.after) }

func (es edits) apply(h http.Header) {
	for name, e := range es {
		switch {
		case e.kind == editDelete:
			delete(h, name)
		case e.live && slices.Equal(h[name], e.was):
			h[name] = slices.Clone(e.now)
		case e.kind == editSet:
			h[name] = e.own()
		default:
			kept := slices.DeleteFunc(slices.Clone(h[name]), func(value string) bool {
				return slices.Contains(e.dropped, valueID(name, value))
			})
			h[name] = slices.Concat(e.before, kept, e.after)
		}
	}
}

// valueID names a value across requests. A cookie goes by its name, since its
// value may rotate, and is a secret.
func valueID(name, value string) string {
	if name == "Set-Cookie" {
		value, _, _ = strings.Cut(value, "=")
	}
	return value
}

// traceable returns a copy of h whose every value is at an address of its own.
// That is how [diff] tells a value that was kept from an equal one that was set.
func traceable(h http.Header) http.Header {
	h = h.Clone()
	for _, values := range h {
		for i, value := range values {
			values[i] = strings.Clone(value)
		}
	}
	return h
}

func sameString(a, b string) bool {
	return a == b && (a == "" || reflect.ValueOf(a).UnsafePointer() == reflect.ValueOf(b).UnsafePointer())
}

// diff returns the edits that made now out of a clone of was.
func diff(was, now http.Header) edits {
	es := edits{}
	for name := range was {
		if _, kept := now[name]; !kept {
			es[name] = edit{kind: editDelete}
		}
	}
	for name, values := range now {
		if old, had := was[name]; !had || !slices.EqualFunc(old, values, sameString) {
			es[name] = diffValues(name, old, slices.Clone(values))
		}
	}
	return es
}

func diffValues(name string, was, now []string) edit {
	e := edit{kind: editSet, live: true, was: was, now: now}
	holds := func(values []string, value string) bool {
		return slices.ContainsFunc(values, func(v string) bool { return sameString(v, value) })
	}
	for _, value := range now {
		switch {
		case holds(was, value):
			e.kind = editAdd
		case e.kind == editAdd:
			e.after = append(e.after, value)
		default:
			e.before = append(e.before, value)
		}
	}
	switch {
	case e.kind == editAdd:
		for _, value := range was {
			if !holds(now, value) {
				e.dropped = append(e.dropped, valueID(name, value))
			}
		}
	case len(was) == 0 && len(now) > 0 && usuallyAdded(name):
		// With nothing there, Set and Add leave the same trace.
		e.kind, e.before, e.after = editAdd, nil, now
	}
	return e
}

func usuallyAdded(name string) bool {
	switch name {
	case "Set-Cookie", "Vary", "Link", "Via", "Trailer", "Server-Timing", "Www-Authenticate", "Access-Control-Expose-Headers":
		return true
	}
	return false
}
