package idempotency

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// response is a handler's answer, held back until it is recorded.
type response struct {
	status   int
	implicit bool  // the handler did not call WriteHeader with it
	header   edits // up to the status
	late     edits // after it, which is how trailers are set
	body     []byte
	cuts     []cut

	// Of the request that was answered. A record from the first release has neither.
	path           string // see sentPath
	acceptEncoding string // see acceptEncoding
}

// cut is a place in the body where the handler ended a write or flushed. The
// first of each decide what is sniffed for Content-Type, and whether the server
// sends a Content-Length.
type cut struct {
	at    int
	flush bool
}

// send makes the calls that the handler made, as far as they can be told apart.
// A write fails only as the handler's would have, or if the client has gone.
func (r *response) send(w http.ResponseWriter) {
	r.header.apply(w.Header())
	if !r.implicit {
		w.WriteHeader(r.status)
	}
	sent := 0
	for _, c := range r.cuts {
		if c.at > sent || !c.flush {
			_, _ = w.Write(r.body[sent:c.at])
		}
		if sent = c.at; c.flush {
			_ = http.NewResponseController(w).Flush()
		}
	}
	if sent < len(r.body) {
		_, _ = w.Write(r.body[sent:])
	}
	if len(r.late) > 0 {
		r.late.apply(w.Header())
	}
}

// withoutBody returns r for a replay that cannot have the body.
func (r *response) withoutBody() *response {
	short := &response{status: r.status, header: edits{}, path: r.path}
	for name, e := range r.header {
		if !describesBody(name) {
			short.header[name] = e
		}
	}
	short.header[headerOmitted] = edit{after: []string{"true"}}
	return short
}

func describesBody(name string) bool {
	return strings.HasPrefix(name, "Content-") || name == "Trailer" || strings.HasPrefix(name, http.TrailerPrefix)
}

// recorder is the http.ResponseWriter that a handler gets. It has no Unwrap,
// since nothing may reach the client past it.
type recorder struct {
	response
	conn *http.ResponseController

	// current is the handler's. base is what it was at the start, and then at the status.
	base, current http.Header

	declared int // the Content-Length, until a write passes it
}

func newRecorder(w http.ResponseWriter) *recorder {
	base := traceable(w.Header())
	return &recorder{conn: http.NewResponseController(w), base: base, current: base.Clone()}
}

func (r *recorder) Header() http.Header { return r.current }

func (r *recorder) WriteHeader(status int) {
	switch {
	case r.status != 0:
	case status < 100 || status > 999:
		// As net/http would, but before the status is stored for every retry.
		panic(fmt.Sprintf("idempotency: invalid WriteHeader code %d", status))
	case status >= http.StatusOK:
		r.begin(status)
	}
}

func (r *recorder) begin(status int) {
	r.status, r.header = status, diff(r.base, r.current)
	if id, ok := r.current[headerCorrelation]; ok {
		// A replay names the request that did the work.
		r.header[headerCorrelation] = edit{after: slices.Clone(id)}
	}
	r.base = r.current.Clone()
	r.declared, _ = strconv.Atoi(r.current.Get("Content-Length")) // zero if there is none
}

func (r *recorder) implyStatus() {
	if r.status == 0 {
		r.implicit = true
		r.begin(http.StatusOK)
	}
}

// Write never fails. If it did so where the server's would, as after a 204, a
// TxHandler that returns the error would lose its work.
func (r *recorder) Write(p []byte) (int, error) {
	r.implyStatus()
	switch end := len(r.body) + len(p); {
	case len(r.cuts) == 0:
		r.cuts = append(r.cuts, cut{at: end})
	case r.declared > 0 && end > r.declared:
		// The server refuses this write, and sends the earlier ones.
		r.cuts, r.declared = append(r.cuts, cut{at: len(r.body)}), 0
	}
	r.body = append(r.body, p...)
	return len(p), nil
}

// Flush implements http.Flusher, and sends nothing yet.
func (r *recorder) Flush() {
	r.implyStatus()
	if !slices.ContainsFunc(r.cuts, func(c cut) bool { return c.flush }) {
		r.cuts = append(r.cuts, cut{at: len(r.body), flush: true})
	}
}

// These serve http.ResponseController, and send nothing.

func (r *recorder) SetReadDeadline(t time.Time) error  { return r.conn.SetReadDeadline(t) }
func (r *recorder) SetWriteDeadline(t time.Time) error { return r.conn.SetWriteDeadline(t) }
func (r *recorder) EnableFullDuplex() error            { return r.conn.EnableFullDuplex() }

// end returns the response of a handler that has returned.
func (r *recorder) end() *response {
	r.implyStatus()
	r.late = diff(r.base, r.current)
	return &r.response
}
