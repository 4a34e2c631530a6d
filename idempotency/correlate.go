package idempotency

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
)

// Correlate is middleware that puts a request's correlation id and W3C trace
// context in its [onceward.Origin], from where records, messages and sagas take
// them. [Middleware] and [TxMiddleware] do this themselves.
//
// The id comes from X-Correlation-Id or X-Request-Id, or from an X-Correlation-Id
// that is already on the response, or else is a new ULID. It is sent back in
// X-Correlation-Id. What the context has already is kept, and a malformed header
// is ignored.
func Correlate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, correlate(w, r, longestCorrelationID))
	})
}

const (
	longestCorrelationID = 128
	longestTraceState    = 512
)

func correlate(w http.ResponseWriter, r *http.Request, limit int) *http.Request {
	o := onceward.OriginFrom(r.Context())
	limit = min(limit, longestCorrelationID)
	o.CorrelationID = cmp.Or(o.CorrelationID,
		usable(r.Header.Get(headerCorrelation), limit), usable(r.Header.Get("X-Request-Id"), limit),
		usable(w.Header().Get(headerCorrelation), limit))
	if o.CorrelationID == "" {
		o.CorrelationID = ids.NewULID().String()
	}
	if parent := traceParent(r.Header.Values("Traceparent")); o.TraceParent == "" && parent != "" {
		state := strings.ReplaceAll(strings.Join(r.Header.Values("Tracestate"), ","), "\t", " ")
		o.TraceParent, o.TraceState = parent, usable(state, longestTraceState)
	}
	w.Header().Set(headerCorrelation, o.CorrelationID)
	return r.WithContext(onceward.WithOrigin(r.Context(), o))
}

func usable(value string, limit int) string {
	if len(value) > limit || !printable(value) {
		return ""
	}
	return value
}

var traceParentForm = regexp.MustCompile(`^([0-9a-f]{2})(-([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2})(-|$)`)

// traceParent returns the header in version 00, or "" if it is not valid. Later
// versions may append fields, which are dropped.
func traceParent(values []string) string {
	if len(values) != 1 {
		return ""
	}
	m := traceParentForm.FindStringSubmatch(values[0])
	if m == nil {
		return ""
	}
	version, fields, trace, span, more := m[1], m[2], m[3], m[4], m[5]
	if version == "ff" || version == "00" && more != "" || strings.Trim(trace, "0") == "" || strings.Trim(span, "0") == "" {
		return ""
	}
	return "00" + fields
}
