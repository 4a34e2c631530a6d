package idempotency_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
)

// A step is one thing that a handler does.
type step = http.HandlerFunc

func onHeader(change func(http.Header)) step {
	return func(w http.ResponseWriter, _ *http.Request) { change(w.Header()) }
}

func set(name, value string) step { return onHeader(func(h http.Header) { h.Set(name, value) }) }
func add(name, value string) step { return onHeader(func(h http.Header) { h.Add(name, value) }) }
func del(name string) step        { return onHeader(func(h http.Header) { h.Del(name) }) }
func suppress(name string) step   { return onHeader(func(h http.Header) { h[name] = nil }) }
func status(code int) step {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}
func write(s string) step {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, s) }
}
func flush(w http.ResponseWriter, _ *http.Request) { _ = http.NewResponseController(w).Flush() }

// sniffer is outer middleware's writer. Like many that compress, it looks at the
// first write, which is too late if the status has been sent.
type sniffer struct {
	http.ResponseWriter
	used bool
}

func (s *sniffer) Write(p []byte) (int, error) {
	if !s.used {
		s.used = true
		s.Header().Set("First-Write", string(p))
	}
	return s.ResponseWriter.Write(p)
}

// perRequest is outer middleware whose headers differ with the request's Visit.
func perRequest(w http.ResponseWriter, r *http.Request) {
	h, visit := w.Header(), r.Header.Get("Visit")
	h.Set("X-Correlation-Id", "outer")
	h["Set-Cookie"] = []string{"session=" + visit, "csrf=" + visit}
	h.Set("Vary", "Header-"+visit)
	h.Set("Cache-Control", "max-age="+visit)
	if visit != "1" {
		h.Set("Link", "</later>")
		h.Set("Content-Language", "fr")
	}
}

// timeless drops what differs between any two responses.
func (a answer) timeless() answer {
	if _, dated := a.Header["Date"]; dated {
		a.Header.Set("Date", "some time")
	}
	a.Header.Del("Idempotent-Replayed")
	return a
}

func TestAResponseAndItsReplayAreWhatTheHandlerSendsUnwrapped(t *testing.T) {
	t.Parallel()
	const page = "<html>a page</html>"
	then := func(after step) func(http.Handler) http.Handler {
		return func(next http.Handler) http.Handler { return inTurn(next.ServeHTTP, after) }
	}
	first := func(before step) func(http.Handler) http.Handler {
		return func(next http.Handler) http.Handler { return behind(before, next) }
	}
	eachRig(t, func(t *testing.T, g rig) {
		for _, tt := range []struct {
			name    string
			handler step
			outer   func(http.Handler) http.Handler
		}{
			{name: "nothing", handler: inTurn()},
			{name: "values appended", handler: inTurn(add("Set-Cookie", "cart=1; Expires=Mon, 02 Jan 2040 00:00:00 GMT"), add("Vary", "Accept"))},
			{name: "a value appended twice", handler: inTurn(add("Vary", "Header-1"), add("Vary", "Header-1"))},
			{name: "values on both sides", handler: onHeader(func(h http.Header) { h["Vary"] = append(append([]string{"A"}, h["Vary"]...), "Z") })},
			{name: "values replaced", handler: inTurn(set("Set-Cookie", "cart=1"), set("Vary", "Accept"))},
			{name: "a value overwritten in place", handler: onHeader(func(h http.Header) { h["Vary"][0] = "Accept" })},
			{name: "one cookie taken out", handler: onHeader(func(h http.Header) { h["Set-Cookie"] = h["Set-Cookie"][1:] })},
			{name: "a header deleted", handler: del("Set-Cookie")},
			{name: "a header set to the value that it had", handler: set("Cache-Control", "max-age=1")},
			{name: "a header set to the value that it had, and added to", handler: inTurn(set("Vary", "Header-1"), add("Vary", "Accept"))},
			{name: "headers that outer middleware sets only for the retry", handler: inTurn(add("Link", "</next>"), set("Content-Language", "en"))},
			{name: "an empty value", handler: inTurn(set("Empty", ""), add("Vary", ""))},
			{name: "a name that is not canonical", handler: onHeader(func(h http.Header) { h["ETag"] = []string{`"1"`} })},
			{name: "Date and Content-Type suppressed", handler: inTurn(suppress("Date"), suppress("Content-Type"), write(page))},
			{name: "a suppression undone", outer: first(suppress("Date")), handler: del("Date")},
			{name: "a type deleted, to be sniffed", outer: first(set("Content-Type", "application/json")), handler: inTurn(del("Content-Type"), write(page))},
			{name: "a type sniffed over two writes", handler: inTurn(write("<ht"), write("ml>"))},
			{name: "a flush before the body", handler: inTurn(flush, write(page))},
			{name: "a flush within the body", handler: inTurn(write("<h"), write("t"), flush, write("ml>"), flush)},
			{name: "a long body", handler: inTurn(write(page), write(strings.Repeat("x", 10000)))},
			{name: "headers changed after the status", handler: inTurn(status(201), set("Late", "1"), del("Vary"), write(page))},
			{name: "a second status", handler: inTurn(status(201), status(500), status(0))},
			{name: "early hints", handler: inTurn(set("Hint", "1"), status(103), status(202))},
			{name: "a declared trailer", handler: inTurn(set("Trailer", "Sum"), write(page), set("Sum", "1"))},
			{name: "a declared trailer that is also a header", handler: inTurn(set("Trailer", "Sum"), set("Sum", "0"), write(page), add("Sum", "1"))},
			{name: "a trailer that outer middleware declared", outer: first(set("Trailer", "Sum")), handler: inTurn(write(page), set("Sum", "1"))},
			{name: "a prefixed trailer set early", handler: inTurn(set(http.TrailerPrefix+"Sum", "1"), write(page))},
			{name: "a prefixed trailer set late", handler: inTurn(write(page), flush, set(http.TrailerPrefix+"Sum", "1"))},
			{name: "a body after 204", handler: inTurn(status(204), write(page))},
			{name: "a body after 304", handler: inTurn(set("Content-Type", "text/html"), set("Etag", `"1"`), status(304), write(page))},
			{name: "writes past Content-Length", handler: inTurn(set("Content-Length", "2"), write("a"), write("b"), write("c"))},
			{name: "a final refusal", handler: inTurn(add("Vary", "Accept"), status(402), write("no"))},
			{name: "an error that is not stored", handler: inTurn(set("Trailer", "Sum"), status(500), set("Sum", "1"))},
			{name: "a write deadline", handler: func(w http.ResponseWriter, _ *http.Request) {
				fmt.Fprint(w, http.NewResponseController(w).SetWriteDeadline(time.Time{}))
			}},
			{name: "outer middleware that answers if the handler did not", outer: then(status(404)), handler: set("Seen", "1")},
			{name: "outer middleware that buffers", handler: inTurn(write(page), set("Late", "1")), outer: func(next http.Handler) http.Handler {
				return behind(set("X-Correlation-Id", "outer"), http.TimeoutHandler(behind(perRequest, next), time.Hour, ""))
			}},
			{name: "outer middleware that looks at the first write", handler: inTurn(write("a"), write("b")), outer: func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(&sniffer{ResponseWriter: w}, r) })
			}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				serve := func(h http.Handler) client {
					if tt.outer != nil {
						h = tt.outer(h)
					}
					return g.serve(t, behind(perRequest, h))
				}
				bare, wrapped := serve(tt.handler), serve(g.wrap(t, idempotency.HTTPConfig{}, tt.handler))
				for _, visit := range []string{"1", "2"} {
					got := wrapped("/", nil, "Visit", visit)
					assert.Equal(t, visit == "2" && got.Status != 500, got.replayed())
					assert.Equal(t, bare("/", nil, "Visit", visit).timeless(), got.timeless(), "visit %s", visit)
				}
			})
		}
	})
}

func TestTheFirstResponseKeepsValuesInTheHandlersOrder(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		post := g.serve(t, behind(perRequest, g.wrap(t, idempotency.HTTPConfig{}, onHeader(func(h http.Header) {
			h["Set-Cookie"] = []string{h["Set-Cookie"][1], "cart=1", h["Set-Cookie"][0]}
		}))))
		require.Equal(t, []string{"csrf=1", "cart=1", "session=1"}, post("/", nil, "Visit", "1").Header["Set-Cookie"])
		require.Equal(t, []string{"session=2", "csrf=2", "cart=1"}, post("/", nil, "Visit", "2").Header["Set-Cookie"])
	})
}

func TestPathsThatDifferOnlyInAStrippedPrefixAreDifferentRequests(t *testing.T) {
	t.Parallel()
	eachRig(t, func(t *testing.T, g rig) {
		h, mux := g.wrap(t, idempotency.HTTPConfig{}, echo()), http.NewServeMux()
		for _, account := range []string{"/ann", "/bob"} {
			mux.Handle(account+"/", http.StripPrefix(account, h))
		}
		post := g.serve(t, mux)
		post("/ann/pay", nil)
		other := post("/bob/pay", nil)
		require.Contains(t, other.Body, "KEY_REUSED")
		require.False(t, other.replayed())
		require.True(t, post("/ann/pay", nil).replayed())
	})
}
