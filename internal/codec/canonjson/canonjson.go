// Package canonjson reduces a JSON document to bytes that are the same for
// every way of writing it. They are for hashing, and are not JSON.
package canonjson

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// ErrTooDeep matches the refusal of a document that is nested past the limit.
var ErrTooDeep = errors.New("JSON is nested too deeply")

// Reduce ignores a byte-order mark, white space, the order of an object's
// members and the choice of escapes. It keeps numbers as written, and members
// with the same name in their order, since parsers differ on which one counts.
// It takes time in proportion to the document, however that is nested.
func Reduce(doc []byte, maxDepth int) ([]byte, error) {
	doc = bytes.TrimPrefix(doc, []byte("\uFEFF"))
	depth, members := measure(doc)
	if depth > maxDepth {
		return nil, fmt.Errorf("%w, over the limit of %d levels", ErrTooDeep, maxDepth)
	}
	if !utf8.Valid(doc) {
		return nil, errors.New("JSON is not valid UTF-8")
	}
	if !json.Valid(doc) {
		return nil, fmt.Errorf("JSON is malformed: %w", json.Unmarshal(doc, new(json.RawMessage)))
	}
	r := reducer{in: doc, out: make([]byte, 0, len(doc)+sha256.Size), open: make([]member, 0, members)}
	r.value()
	return r.out, nil
}

func measure(doc []byte) (deepest, members int) {
	level, quoted := 0, false
	for i := 0; i < len(doc); i++ {
		switch c := doc[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == ':':
			members++
		case c == '{' || c == '[':
			level++
			deepest = max(deepest, level)
		case c == '}' || c == ']':
			level--
		}
	}
	return deepest, members
}

// end closes a string or a literal. No UTF-8 text holds this byte.
const end = 0xff

// reducer reads a document that is known to be valid.
type reducer struct {
	in, out []byte

	// open holds the members of the objects being read. It is sized once:
	// growing it for a wide object would take many times the document's size.
	open []member
}

// member is a name and a value, as offsets into a reducer's output.
type member struct{ name, value, end int }

// peek skips to the next token that matters, and returns its first byte.
func (r *reducer) peek() byte {
	for r.in[0] <= ' ' || r.in[0] == ',' || r.in[0] == ':' {
		r.in = r.in[1:]
	}
	return r.in[0]
}

func (r *reducer) take(n int) []byte {
	taken := r.in[:n]
	r.in = r.in[n:]
	return taken
}

func (r *reducer) value() {
	switch r.peek() {
	case '{':
		r.object()
	case '[':
		r.out = append(r.out, r.take(1)...)
		for r.peek() != ']' {
			r.value()
		}
		r.out = append(r.out, r.take(1)...)
	case '"':
		r.text()
	default:
		n := bytes.IndexAny(r.in, ",]} \t\r\n")
		if n < 0 {
			n = len(r.in)
		}
		r.out = append(append(r.out, r.take(n)...), end)
	}
}

// tinyObject is the size of members below which they are written unhashed.
// Otherwise a list of empty objects would reduce to eleven times its size.
const tinyObject = sha256.Size / 2

// object writes a hash of the sorted members, so that no enclosing object has
// to move them again.
func (r *reducer) object() {
	start, outer := len(r.out), len(r.open)
	for r.take(1); r.peek() != '}'; {
		m := member{name: len(r.out)}
		r.text()
		m.value = len(r.out)
		r.value()
		m.end = len(r.out)
		r.open = append(r.open, m)
	}
	r.take(1)
	members := r.open[outer:]
	r.open = r.open[:outer]
	slices.SortFunc(members, func(a, b member) int {
		if order := bytes.Compare(r.out[a.name:a.value], r.out[b.name:b.value]); order != 0 {
			return order
		}
		return a.name - b.name
	})
	if len(r.out)-start < tinyObject {
		sorted := append(make([]byte, 0, tinyObject+1), '(')
		for _, m := range members {
			sorted = append(sorted, r.out[m.name:m.end]...)
		}
		r.out = append(r.out[:start], append(sorted, ')')...)
		return
	}
	h := sha256.New()
	for _, m := range members {
		h.Write(r.out[m.name:m.end])
	}
	r.out = h.Sum(append(r.out[:start], '{'))
}

func (r *reducer) text() {
	r.out = append(r.out, r.take(1)...)
	for {
		r.out = append(r.out, r.take(bytes.IndexAny(r.in, `"\`))...)
		if r.take(1)[0] == '"' {
			r.out = append(r.out, end)
			return
		}
		if c := r.take(1)[0]; c != 'u' {
			r.out = append(r.out, "\"\\/\b\f\n\r\t"[strings.IndexByte(`"\/bfnrt`, c)])
			continue
		}
		r.codePoint()
	}
}

func (r *reducer) codePoint() {
	c := hexRune(r.take(4))
	if !utf16.IsSurrogate(c) {
		r.out = utf8.AppendRune(r.out, c)
		return
	}
	if bytes.HasPrefix(r.in, []byte(`\u`)) {
		if pair := utf16.DecodeRune(c, hexRune(r.in[2:6])); pair != utf8.RuneError {
			r.take(6)
			r.out = utf8.AppendRune(r.out, pair)
			return
		}
	}
	// Half a pair keeps its own value, where a decoder would make them all U+FFFD.
	r.out = append(r.out, 0xed, 0x80|byte(c>>6)&0x3f, 0x80|byte(c)&0x3f)
}

func hexRune(digits []byte) rune {
	n, _ := strconv.ParseUint(string(digits), 16, 16) // the document is valid
	return rune(n)
}
