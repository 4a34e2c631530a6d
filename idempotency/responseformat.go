package idempotency

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/http"
	"strings"
)

// responseFormat is the first byte of a stored response. Varints follow: the
// status, the number of headers, and for each its name, the number of its values
// and the values, every string behind its length. The rest is the body.
//
// The first release refuses any other first byte, and sets each header to its
// values. It must go on replaying what is stored here, beside later releases and
// after a rollback. So all else is in one more header: see detailsPrefix.
const responseFormat = 1

// detailsPrefix begins the name of a header with no values. No server sends it,
// since it has none and its name is not valid. The rest of the name is:
//
//	the path's digest, the Accept-Encoding, and 1 if the status was implicit
//	the number of cuts, and for each its offset, and 1 if it is a flush
//	the edits that are not editSet, which override the plain headers
//	the late edits
//
// Edits are a number, and for each the name, the kind, and the lists before,
// after and dropped. A later release may append more, which is ignored.
const detailsPrefix = "onceward details "

// encodeWithin returns r in at most limit bytes if it can, giving up first the
// body and then the headers. It reports whether all of r is there.
func (r *response) encodeWithin(limit int) (data []byte, whole bool) {
	if len(r.body) <= limit {
		if data = r.encode(); len(data) <= limit {
			return data, true
		}
	}
	short := r.withoutBody()
	if data = short.encode(); len(data) > limit {
		short.header = edits{headerOmitted: short.header[headerOmitted]}
		data = short.encode()
	}
	if len(data) > limit {
		short.path = ""
		data = short.encode()
	}
	return data, false
}

func (r *response) encode() []byte {
	plain := http.Header{}
	for name, e := range r.header {
		// The first release replaces outer middleware's values, so it needs
		// them here. But it must not bring back a stale cookie.
		if plain[name] = e.own(); e.live && name != "Set-Cookie" {
			plain[name] = e.now
		}
	}
	if details := r.encodeDetails(); len(bytes.Trim(details, "\x00")) > 0 {
		plain[detailsPrefix+string(details)] = nil
	}
	w := append(make(fieldWriter, 0, 512+len(r.body)), responseFormat)
	w.number(r.status)
	w.number(len(plain))
	for name, values := range plain {
		w.text(name)
		w.list(values)
	}
	return append(w, r.body...)
}

func (r *response) encodeDetails() []byte {
	var w fieldWriter
	w.text(r.path)
	w.text(r.acceptEncoding)
	w.flag(r.implicit)
	w.number(len(r.cuts))
	for _, c := range r.cuts {
		w.number(c.at)
		w.flag(c.flush)
	}
	overrides := edits{}
	for name, e := range r.header {
		if e.kind != editSet {
			overrides[name] = e
		}
	}
	w.edits(overrides)
	w.edits(r.late)
	return w
}

var errNotResponse = errors.New("the record does not hold an HTTP response")

func decodeResponse(data []byte) (*response, error) {
	var f fieldReader
	f.data, f.ok = bytes.CutPrefix(data, []byte{responseFormat})
	r := &response{status: f.number(999), header: edits{}, late: edits{}}
	var details string
	for range f.count() {
		name, values := f.text(), f.list()
		if rest, ok := strings.CutPrefix(name, detailsPrefix); ok {
			details = rest
		} else {
			r.header[name] = edit{after: values}
		}
	}
	r.body = f.data
	if !f.ok || r.status < http.StatusOK || details != "" && !r.decodeDetails([]byte(details)) {
		return nil, errNotResponse
	}
	return r, nil
}

func (r *response) decodeDetails(data []byte) bool {
	f := fieldReader{data: data, ok: true}
	r.path, r.acceptEncoding, r.implicit = f.text(), f.text(), f.flag()
	last := 0
	for range f.count() {
		c := cut{at: f.number(len(r.body)), flush: f.flag()}
		if c.at < last {
			return false
		}
		r.cuts, last = append(r.cuts, c), c.at
	}
	f.edits(r.header)
	f.edits(r.late)
	return f.ok
}

type fieldWriter []byte

func (w *fieldWriter) number(n int) { *w = binary.AppendUvarint(*w, uint64(n)) }

func (w *fieldWriter) flag(set bool) {
	if set {
		w.number(1)
	} else {
		w.number(0)
	}
}

func (w *fieldWriter) text(s string) {
	w.number(len(s))
	*w = append(*w, s...)
}

func (w *fieldWriter) list(values []string) {
	w.number(len(values))
	for _, value := range values {
		w.text(value)
	}
}

func (w *fieldWriter) edits(es edits) {
	w.number(len(es))
	for name, e := range es {
		w.text(name)
		w.number(int(e.kind))
		w.list(e.before)
		w.list(e.after)
		w.list(e.dropped)
	}
}

// fieldReader returns zero values once ok is false.
type fieldReader struct {
	data []byte
	ok   bool
}

func (f *fieldReader) number(most int) int {
	n, size := binary.Uvarint(f.data)
	if f.ok = f.ok && size > 0 && n <= uint64(most); !f.ok {
		return 0
	}
	f.data = f.data[size:]
	return int(n)
}

// count reads the number of things that follow, each of a byte or more.
func (f *fieldReader) count() int { return f.number(len(f.data)) }

func (f *fieldReader) flag() bool { return f.number(1) == 1 }

func (f *fieldReader) text() string {
	n := f.count()
	if f.ok = f.ok && n <= len(f.data); !f.ok {
		return ""
	}
	s := string(f.data[:n])
	f.data = f.data[n:]
	return s
}

func (f *fieldReader) list() []string {
	values := make([]string, f.count())
	for i := range values {
		values[i] = f.text()
	}
	return values
}

func (f *fieldReader) edits(into edits) {
	for range f.count() {
		name := f.text()
		into[name] = edit{kind: editKind(f.number(int(editAdd))), before: f.list(), after: f.list(), dropped: f.list()}
	}
}
