package idempotency

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/base/safe"
)

// ScopeFunc says whose request r is: see [Request.Scope]. It gets the body,
// which it must not change; a form that outer middleware has parsed is in r
// instead. An error or an empty scope is answered with 400 and the error's text,
// so authenticate the request first.
type ScopeFunc func(r *http.Request, body []byte) (string, error)

// MissingKey is what to do with a request that has no key.
type MissingKey int

const (
	// PassMissingKey runs the handler, and records nothing.
	PassMissingKey MissingKey = iota

	// RejectMissingKey answers 400.
	RejectMissingKey

	// GenerateMissingKey makes up a key, and sends it back in Idempotency-Key.
	// It protects only a client that got a response to take the key from.
	GenerateMissingKey
)

// HTTPConfig holds the settings of [Middleware] and [TxMiddleware]. The zero
// HTTPConfig is fit for production.
type HTTPConfig struct {
	_ compat.Settings

	Config

	// MissingKey is what to do with a request that has no key.
	MissingKey MissingKey

	// BodyBytes bounds a request's body. The default is 10 MiB.
	BodyBytes int

	// JSONDepth bounds the nesting of a JSON body. The default is 1,000.
	JSONDepth int

	// Final reports whether a response with a status of 400 or more is stored
	// and replayed. If not, the key is freed. By default all are final but 401,
	// 408, 409, 429 and 5xx. A status below 400 is always stored.
	Final func(status int) bool

	// WriteProblem answers with an error of the middleware's own. Retry-After is
	// already set where it applies. The default writes application/problem+json.
	WriteProblem func(w http.ResponseWriter, r *http.Request, p Problem)
}

func finalByDefault(status int) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return false
	}
	return status < http.StatusInternalServerError
}

// endpoint is what both kinds of middleware do before and after the handler.
type endpoint struct {
	op    *operation[*response]
	scope ScopeFunc
	cfg   HTTPConfig
}

// newEndpoint also makes op store responses.
func newEndpoint(op *operation[*response], scope ScopeFunc, cfg HTTPConfig) (endpoint, error) {
	const deepest = 10000 // what encoding/json reads
	err := cmp.Or(
		check.Default("BodyBytes", &cfg.BodyBytes, 10<<20),
		check.Default("JSONDepth", &cfg.JSONDepth, defaultJSONDepth),
	)
	switch {
	case scope == nil:
		err = check.Invalid("the scope function is required")
	case cfg.JSONDepth > deepest:
		err = check.Invalid("JSONDepth is %d, and can be at most %d", cfg.JSONDepth, deepest)
	case cfg.MissingKey < PassMissingKey || cfg.MissingKey > GenerateMissingKey:
		err = check.Invalid("MissingKey is %d, which is none of its constants", cfg.MissingKey)
	}
	if err != nil {
		return endpoint{}, fmt.Errorf("idempotency: %w", err)
	}
	if cfg.Final == nil {
		cfg.Final = finalByDefault
	}
	if cfg.WriteProblem == nil {
		cfg.WriteProblem = writeProblem
	}
	op.decode = decodeResponse
	op.encode = func(r *response) ([]byte, error) {
		data, whole := r.encodeWithin(op.limits.PayloadBytes)
		if !whole {
			op.Log.Warn("idempotency: a response is too large to store, and will replay without its body",
				"operation", op.name, "correlation_id", strings.Join(r.header[headerCorrelation].own(), ","), "limit", op.limits.PayloadBytes)
		}
		return data, nil
	}
	return endpoint{op: op, scope: scope, cfg: cfg}, nil
}

// exchange is one request on its way through the middleware.
type exchange struct {
	*endpoint
	w    http.ResponseWriter
	r    *http.Request
	req  Request // with no key, the request is not recorded
	body requestBody
	last *response // from the handler's latest run

	acceptEncoding string // taken early, since middleware that compresses may delete the header
}

// open reads the request, or answers it and returns nil. The body of a request
// with no key is left unread unless alwaysRead is set.
func (e *endpoint) open(w http.ResponseWriter, r *http.Request, alwaysRead bool) *exchange {
	x := &exchange{endpoint: e, w: w, r: correlate(w, r, e.op.limits.NameBytes), acceptEncoding: acceptEncoding(r)}
	p := x.readKey()
	if p == nil && (x.keyed() || alwaysRead) {
		p = x.readBody()
	}
	if p == nil && x.keyed() {
		p = x.identify()
	}
	if p != nil {
		x.refuse(*p)
		return nil
	}
	return x
}

func (x *exchange) keyed() bool { return x.req.Key != "" }

func (x *exchange) readKey() *Problem {
	switch x.r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return nil
	}
	key, err := KeyFromHeader(x.r.Header)
	if err = cmp.Or(err, check.Size("idempotency key", len(key), x.op.limits.NameBytes)); err != nil {
		return badRequest("KEY_INVALID", err)
	}
	switch {
	case key != "":
	case x.cfg.MissingKey == RejectMissingKey:
		return badRequest("KEY_REQUIRED", check.Invalid("the %s header is required", HeaderKey))
	case x.cfg.MissingKey == GenerateMissingKey:
		key = ids.NewULID().String()
		x.w.Header().Set(HeaderKey, key)
	}
	x.req.Key = key
	return nil
}

// identify fills in the request's fingerprint and scope.
func (x *exchange) identify() *Problem {
	content, p := x.contentDigest()
	if p != nil {
		return p
	}
	x.req.Fingerprint = FingerprintOf(x.r.Method, x.r.URL.EscapedPath(), x.r.URL.RawQuery, content.String())

	r := x.request(x.r.Context())
	defer x.removeFiles(r)
	scope, err := x.scope(r, x.body.data)
	if err = cmp.Or(safe.Error(err), check.Name("scope", scope, x.op.limits.NameBytes)); err != nil {
		return badRequest("SCOPE_INVALID", err)
	}
	x.req.Scope = scope
	return nil
}

// request returns a copy of the request whose body is as outer middleware left it.
func (x *exchange) request(ctx context.Context) *http.Request {
	r := x.r.WithContext(ctx)
	if !x.body.closed {
		r.Body = io.NopCloser(bytes.NewReader(x.body.data))
	}
	return r
}

// removeFiles deletes the temporary files of a form that was parsed from a copy
// of the request. The server does this only for the request that it made.
func (x *exchange) removeFiles(r *http.Request) {
	if r.MultipartForm != nil && r.MultipartForm != x.r.MultipartForm {
		_ = r.MultipartForm.RemoveAll() // they are temporary files
	}
}

// errNotFinal is the failure of a handler whose response is sent but not stored.
var errNotFinal = errors.New("the response is an error that is not final")

// handle runs the handler as an operation's work.
func (x *exchange) handle(ctx context.Context, handler func(http.ResponseWriter, *http.Request) error) (*response, error) {
	x.last = nil
	rec, r := newRecorder(x.w), x.request(ctx)
	defer x.removeFiles(r)
	rec.path, rec.acceptEncoding = sentPath(r), x.acceptEncoding
	if err := handler(rec, r); err != nil {
		return nil, err
	}
	if rec.status == 0 && ctx.Err() != nil {
		return nil, ctx.Err() // it gave up, which is not an empty 200
	}
	x.last = rec.end()
	switch {
	case rec.status < http.StatusBadRequest:
		return x.last, nil
	case x.cfg.Final(rec.status):
		return x.last, fmt.Errorf("status %d: %w", rec.status, errRefusal)
	}
	return nil, fmt.Errorf("status %d: %w", rec.status, errNotFinal)
}

// finish answers the client.
func (x *exchange) finish(res Result[*response], err error) {
	if res.Replayed && res.Value != nil && res.Value.forAnotherPath(x.r) {
		x.refuse(problemFor(ErrConflict, true))
		return
	}
	if res.Replayed {
		x.w.Header().Set(HeaderReplayed, "true")
	}
	switch {
	case res.Value != nil && res.Replayed:
		if err := res.Value.replay(x.w, x.r, x.op.limits.PayloadBytes); err != nil {
			x.op.Log.WarnContext(x.r.Context(), "idempotency: a response was replayed without its body, whose coding the retry does not accept",
				"operation", x.op.name, "key", x.req.Key, "error", err)
		}
	case res.Value != nil: // even if unrecorded, it says what happened
		res.Value.send(x.w)
	case x.last != nil && !errors.Is(err, ErrLockLost) && (errors.Is(err, errNotFinal) || errors.Is(err, errRefusal)):
		x.last.send(x.w)
	default:
		x.refuse(problemFor(err, x.keyed()))
	}
}

func (x *exchange) refuse(p Problem) {
	if p.Status == http.StatusConflict || p.Status == http.StatusServiceUnavailable {
		wait := time.Second
		if later, ok := errors.AsType[*onceward.RetryError](p.Err); ok {
			wait = max(wait, later.Delay)
		}
		x.w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	}
	// A 4xx made from the handler's error may be the handler's own fault.
	level, logged := slog.LevelWarn, p.Code == codeRejected || p.Code == codeInvalid
	if p.Status >= http.StatusInternalServerError {
		level, logged = slog.LevelError, true
	}
	if ctx := x.r.Context(); logged && ctx.Err() == nil {
		x.op.Log.Log(ctx, level, "idempotency: a request failed", "operation", x.op.name, "key", x.req.Key,
			"correlation_id", onceward.OriginFrom(ctx).CorrelationID, "code", p.Code, "error", p.Err)
	}
	x.cfg.WriteProblem(x.w, x.r, p)
}
