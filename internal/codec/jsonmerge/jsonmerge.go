// Package jsonmerge merges two sets of changes to one JSON value.
package jsonmerge

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"slices"
)

// Merge returns base with the changes of both ours and theirs. All three come from one
// encoder. Objects are merged key by key, and any other value is replaced whole.
//
// If both changed one value, ours stands and clash is its path. That holds for equal
// changes too, since two that each add 5 to a total look the same.
func Merge(base, ours, theirs []byte) (merged []byte, clash string) {
	return merge("state", base, ours, theirs)
}

// merge takes nil for a key that is missing.
func merge(path string, base, ours, theirs []byte) (merged []byte, clash string) {
	switch {
	case bytes.Equal(theirs, base):
		return ours, ""
	case bytes.Equal(ours, base):
		return theirs, ""
	}
	var b, o, t map[string]json.RawMessage
	// A base that is null or missing is a map that both began.
	if base != nil && json.Unmarshal(base, &b) != nil || json.Unmarshal(ours, &o) != nil || json.Unmarshal(theirs, &t) != nil || o == nil || t == nil {
		return ours, path
	}
	keys := slices.Concat(slices.Collect(maps.Keys(o)), slices.Collect(maps.Keys(t)), slices.Collect(maps.Keys(b)))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		value, within := merge(path+"."+key, b[key], o[key], t[key])
		if clash, o[key] = cmp.Or(clash, within), value; value == nil {
			delete(o, key)
		}
	}
	merged, _ = json.Marshal(o) // each value was read as JSON
	return merged, clash
}
