package jsonmerge_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/codec/jsonmerge"
)

func TestMerge(t *testing.T) {
	for _, tt := range []struct{ name, base, ours, theirs, want, clash string }{
		{"different fields", `{"a":0,"b":0}`, `{"a":1,"b":0}`, `{"a":0,"b":9007199254740993}`, `{"a":1,"b":9007199254740993}`, ""},
		{"fields of one object", `{"o":{"a":0,"b":0}}`, `{"o":{"a":1,"b":0}}`, `{"o":{"a":0,"b":2}}`, `{"o":{"a":1,"b":2}}`, ""},
		{"keys of a map that both began", `{"m":null}`, `{"m":{"a":1}}`, `{"m":{"b":2}}`, `{"m":{"a":1,"b":2}}`, ""},
		{"or that was omitted", `{}`, `{"m":{"a":1}}`, `{"m":{"b":2}}`, `{"m":{"a":1,"b":2}}`, ""},
		{"one new key, even with a zero value", `{}`, `{"m":{"ok":false}}`, `{"m":{"ok":true}}`, `{"m":{"ok":false}}`, "state.m.ok"},
		{"a removal", `{"a":1,"b":1}`, `{"a":2,"b":1}`, `{"a":1}`, `{"a":2}`, ""},
		{"one field", `{"o":{"a":0}}`, `{"o":{"a":1}}`, `{"o":{"a":2}}`, `{"o":{"a":1}}`, "state.o.a"},
		{"even to one value", `{"a":0,"b":0}`, `{"a":5,"b":0}`, `{"a":5,"b":1}`, `{"a":5,"b":1}`, "state.a"},
		{"a list", `{"l":[]}`, `{"l":[1]}`, `{"l":[2]}`, `{"l":[1]}`, "state.l"},
		{"a removal and a change", `{"m":{"a":1}}`, `{"m":null}`, `{"m":{"a":2}}`, `{"m":null}`, "state.m"},
		{"a state that is no object", `0`, `1`, `2`, `1`, "state"},
	} {
		merged, clash := jsonmerge.Merge([]byte(tt.base), []byte(tt.ours), []byte(tt.theirs))
		assert.Equal(t, []string{tt.want, tt.clash}, []string{string(merged), clash}, tt.name)
	}
}
