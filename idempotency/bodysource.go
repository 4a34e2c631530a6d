package idempotency

import (
	"io"
	"reflect"
	"strings"
)

// bodySource is what can be learnt of a request body before it is read.
//
// net/http has no way to ask whether a body has been read, and its length is no
// guide: a chunked body has none, and decompression leaves a stale one. So this
// file looks at the fields of the standard library's readers, and changes none.
// A reader that it does not know, as after a change in Go, is judged by its
// length alone. The tests of outer middleware fail if that happens.
type bodySource struct {
	started bool          // somebody has read from it
	fresh   bool          // nobody has
	server  bool          // it gives the bytes that Content-Length counts
	http2   reflect.Value // the body of an HTTP/2 request, if it is one
}

// taken reports whether n bytes, which is all that the source gave, may be less
// than the request's content.
func (s bodySource) taken(n, declared int64) bool {
	switch {
	case n == declared:
		return false
	case s.started, n == 0 && declared > 0, s.server && n < declared:
		return true
	}
	// The server counts on another goroutine until the body ends.
	if isSet(field(s.http2, "sawEOF")) {
		if received := field(field(s.http2, "stream"), "bodyBytes"); received.CanInt() {
			return n < received.Int()
		}
	}
	return n == 0 && !s.fresh
}

func inspectBody(body io.Reader) bodySource {
	const mostWrappers = 16
	v := indirect(reflect.ValueOf(body))
	for range mostWrappers {
		if v.Kind() != reflect.Struct {
			break
		}
		switch name := v.Type().String(); {
		case name == "http.body":
			chunks := field(v, "src")
			started := isSet(field(v, "sawEOF")) || isSet(field(chunks, "n")) || isSet(field(chunks, "checkEnd"))
			return bodySource{server: true, started: started, fresh: !started}
		case strings.HasPrefix(name, "http") && strings.HasSuffix(name, "requestBody"):
			return bodySource{server: true, http2: v}
		case name == "bytes.Reader", name == "strings.Reader":
			started := isSet(field(v, "i"))
			return bodySource{started: started, fresh: !started}
		case name == "bytes.Buffer": // never known to be fresh, since a drained one resets itself
			return bodySource{started: isSet(field(v, "off"))}
		}
		v = wrapped(v)
	}
	return bodySource{}
}

// wrapped returns the one reader inside v, if v has nowhere to keep bytes that
// it read earlier. That is so of http.MaxBytesReader and of a byte counter, and
// not of a decompressor or an io.MultiReader.
func wrapped(v reflect.Value) (inner reflect.Value) {
	reader := reflect.TypeFor[io.Reader]()
	for i := range v.NumField() {
		f := v.Field(i)
		switch t := f.Type(); {
		case t.Implements(reader), reflect.PointerTo(t).Implements(reader):
			if inner.IsValid() {
				return reflect.Value{}
			}
			inner = f
		case t.Kind() == reflect.Slice, t.Kind() == reflect.Array, t.Kind() == reflect.String, t.Kind() == reflect.Uint8:
			return reflect.Value{}
		}
	}
	return indirect(inner)
}

func indirect(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	return reflect.Indirect(v)
}

// field returns the zero Value if v has no such field.
func field(v reflect.Value, name string) reflect.Value {
	if v = indirect(v); v.Kind() != reflect.Struct {
		return reflect.Value{}
	}
	if f, ok := v.Type().FieldByName(name); ok && len(f.Index) == 1 {
		return v.Field(f.Index[0])
	}
	return reflect.Value{}
}

func isSet(v reflect.Value) bool { return v.IsValid() && !v.IsZero() }
