package idempotency_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

func byTenant(r *http.Request, _ []byte) (string, error) { return r.Header.Get("Tenant"), nil }

// newCall returns a request with a tenant, a key, and headers in pairs.
func newCall(route, body string, headers ...string) *http.Request {
	method, target, _ := strings.Cut(route, " ")
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	headers = append([]string{"Tenant", "1", "Idempotency-Key", "k"}, headers...)
	for ; len(headers) > 0; headers = headers[2:] {
		if r.Header.Set(headers[0], headers[1]); headers[1] == "" {
			r.Header.Del(headers[0])
		}
	}
	return r
}

func call(h http.Handler, route, body string, headers ...string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, newCall(route, body, headers...))
	return w
}

func requireProblem(t *testing.T, w *httptest.ResponseRecorder, status int, code, detail string) {
	t.Helper()
	var p struct{ Code, Detail string }
	require.Equal(t, status, w.Code, w.Body)
	require.Equal(t, "application/problem+json", w.Header().Get("Content-Type"))
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &p))
	require.Equal(t, code, p.Code)
	require.Contains(t, p.Detail, detail)
}

func (p process) wrap(t *testing.T, cfg idempotency.HTTPConfig, next http.HandlerFunc) http.Handler {
	t.Helper()
	cfg.LockTime = testdb.Patience
	if p.leases != nil {
		m, err := idempotency.NewMiddleware(p.leases, t.Name(), byTenant, cfg)
		require.NoError(t, err)
		return m.Wrap(next)
	}
	m, err := idempotency.NewTxMiddleware(p.db.Store, t.Name(), byTenant, cfg)
	require.NoError(t, err)
	return m.Wrap(func(w http.ResponseWriter, r *http.Request, _ testdb.Tx) error {
		next(w, r)
		return nil
	})
}

// echo numbers its runs, and answers with the body and any status asked for.
func echo() http.HandlerFunc {
	var runs atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) {
		req, _ := idempotency.RequestFrom(r.Context())
		w.Header().Set("Run", fmt.Sprint(runs.Add(1)))
		w.Header()["Saw"] = []string{req.Key, "caf\xe9"}
		if status, err := strconv.Atoi(r.Header.Get("Status")); err == nil {
			w.WriteHeader(status)
		}
		_, _ = io.Copy(w, r.Body)
	}
}

func run(w *httptest.ResponseRecorder) string { return w.Header().Get("Run") }

func TestBothMiddlewares(t *testing.T) {
	t.Parallel()
	eachForm(t, func(t *testing.T, at place) {
		p := at.open(at.url, store.Config{Limits: onceward.Limits{PayloadBytes: 1000}})
		for _, tt := range []struct {
			name string
			cfg  idempotency.HTTPConfig
			test func(*testing.T, http.Handler)
		}{
			{name: "a replay is the first response", test: func(t *testing.T, h http.Handler) {
				first := call(h, "POST /", `{"a":1,"b":2}`, "Status", "201")
				again := call(h, "POST /", "\uFEFF{\"b\": 2,\r\n\"a\": 1}", "Idempotency-Key", "", "X-Idempotency-Key", `"k"`)
				require.Equal(t, 201, again.Code)
				require.Equal(t, first.Body, again.Body)
				require.Equal(t, "true", again.Header().Get("Idempotent-Replayed"))
				again.Header().Del("Idempotent-Replayed")
				require.Equal(t, first.Header(), again.Header())
				require.Equal(t, "2", run(call(h, "POST /", `{}`, "Tenant", "2")))
			}},
			{name: "another request under the key is refused", test: func(t *testing.T, h http.Handler) {
				call(h, "POST /a?b", "1")
				for _, other := range [][2]string{{"PUT /a?b", "1"}, {"POST /ab", "1"}, {"POST /a?c", "1"}, {"POST /a?b", "1.0"}, {"POST /a?b", "\xff"}} {
					requireProblem(t, call(h, other[0], other[1]), 422, "KEY_REUSED", "different request")
				}
			}},
			{name: "only final statuses replay", test: func(t *testing.T, h http.Handler) {
				for status, final := range map[int]bool{204: true, 303: true, 402: true, 422: true, 401: false, 408: false, 409: false, 429: false, 500: false} {
					s := strconv.Itoa(status)
					first, again := call(h, "POST /", "", "Idempotency-Key", s, "Status", s), call(h, "POST /", "", "Idempotency-Key", s, "Status", s)
					require.Equal(t, []int{status, status}, []int{first.Code, again.Code})
					require.Equal(t, final, run(first) == run(again), status)
				}
			}},
			{name: "reads and requests with no key pass", test: func(t *testing.T, h http.Handler) {
				for i := range 2 {
					require.Equal(t, fmt.Sprint(2*i+1), run(call(h, "GET /", "")))
					require.Equal(t, "body", call(h, "POST /", "body", "Idempotency-Key", "").Body.String())
				}
			}},
			{name: "a key can be generated", cfg: idempotency.HTTPConfig{MissingKey: idempotency.GenerateMissingKey}, test: func(t *testing.T, h http.Handler) {
				w := call(h, "POST /", "", "Idempotency-Key", "")
				require.NotEmpty(t, w.Header().Get("Saw"))
				require.Equal(t, "1", run(call(h, "POST /", "", "Idempotency-Key", w.Header().Get("Idempotency-Key"))))
			}},
			{name: "bad input never reaches the handler", cfg: idempotency.HTTPConfig{MissingKey: idempotency.RejectMissingKey, BodyBytes: 3000}, test: func(t *testing.T, h http.Handler) {
				requireProblem(t, call(h, "POST /", "", "Idempotency-Key", ""), 400, "KEY_REQUIRED", "Idempotency-Key")
				requireProblem(t, call(h, "POST /", "", "Idempotency-Key", `"k`), 400, "KEY_INVALID", "closing quote")
				requireProblem(t, call(h, "POST /", "", "Idempotency-Key", strings.Repeat("k", 256)), 400, "KEY_INVALID", "255")
				requireProblem(t, call(h, "POST /", "", "Tenant", ""), 400, "SCOPE_INVALID", "scope is required")
				requireProblem(t, call(h, "POST /", strings.Repeat("[", 1001)), 400, "BODY_INVALID", "1000")
				for _, length := range []int64{3001, -1} {
					w, r := httptest.NewRecorder(), newCall("POST /", strings.Repeat(" ", 3001))
					r.ContentLength = length
					h.ServeHTTP(w, r)
					requireProblem(t, w, 413, "BODY_TOO_LARGE", "3000")
				}
				require.Equal(t, "1", run(call(h, "POST /", "")))
			}},
			{name: "problems and final statuses are the user's to choose", cfg: idempotency.HTTPConfig{
				Final:        func(int) bool { return true },
				WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idempotency.Problem) { http.Error(w, p.Code, p.Status) },
			}, test: func(t *testing.T, h http.Handler) {
				call(h, "POST /", "", "Status", "500")
				require.Equal(t, 500, call(h, "POST /", "").Code)
				require.Equal(t, "KEY_REUSED\n", call(h, "POST /", "other").Body.String())
			}},
			{name: "a response too large to store replays its status", test: func(t *testing.T, h http.Handler) {
				big := strings.Repeat("x", 2000)
				require.Equal(t, big, call(h, "POST /", big, "Status", "201").Body.String())
				again := call(h, "POST /", big)
				require.Equal(t, []any{201, "1", "true", 0}, []any{again.Code, run(again), again.Header().Get("Idempotent-Body-Omitted"), again.Body.Len()})
			}},
			{name: "a duplicate in flight is asked to retry", test: func(t *testing.T, h http.Handler) {
				h = p.wrap(t, idempotency.HTTPConfig{}, func(http.ResponseWriter, *http.Request) {
					w := call(h, "POST /", "")
					requireProblem(t, w, 409, "IN_PROGRESS", "in progress")
					assert.Equal(t, "1", w.Header().Get("Retry-After"))
				})
				require.Equal(t, 200, call(h, "POST /", "").Code)
			}},
			{name: "outer headers are not replayed", test: func(t *testing.T, h http.Handler) {
				for _, origin := range []string{"first", "second"} {
					w := httptest.NewRecorder()
					w.Header().Set("Outer", origin)
					h.ServeHTTP(w, newCall("POST /", ""))
					require.Equal(t, origin, w.Header().Get("Outer"))
				}
			}},
		} {
			t.Run(tt.name, func(t *testing.T) { tt.test(t, p.wrap(t, tt.cfg, echo())) })
		}
	})
}

func TestLeasedHandlerOutlastsItsClient(t *testing.T) {
	t.Parallel()
	ctx, hangUp := context.WithCancel(t.Context())
	h := sqlPlace(t, testdb.New(t, testdb.SQLite), true).start().wrap(t, idempotency.HTTPConfig{}, func(w http.ResponseWriter, r *http.Request) {
		hangUp()
		fmt.Fprint(w, r.Context().Err())
	})
	h.ServeHTTP(httptest.NewRecorder(), newCall("POST /", "").WithContext(ctx))
	require.Equal(t, "<nil>", call(h, "POST /", "").Body.String())
}

// placeOrders serves a handler that inserts its body, then echoes it.
func placeOrders(t *testing.T, db *testdb.DB) http.Handler {
	t.Helper()
	withOrders(t, db, idempotency.Config{})
	m, err := idempotency.NewTxMiddleware(db.Store, "op", byTenant, idempotency.HTTPConfig{})
	require.NoError(t, err)
	reply := echo()
	return m.Wrap(func(w http.ResponseWriter, r *http.Request, tx testdb.Tx) error {
		reply(w, r)
		w.(http.Flusher).Flush()
		return insert(r.Context(), tx, r.URL.Path)
	})
}

func TestTxMiddlewareCommitsOnlySuccess(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		h := placeOrders(t, db)
		for _, key := range []string{"a", ""} {
			require.Equal(t, 500, call(h, "POST /", "", "Idempotency-Key", key, "Status", "500").Code)
			require.Equal(t, 402, call(h, "POST /", "", "Idempotency-Key", key, "Status", "402").Code)
		}
		requireRows(t, db, 0, 0, 1)
		require.Equal(t, 200, call(h, "POST /", "", "Idempotency-Key", "b", "X-Correlation-Id", "c-1").Code)
		require.Equal(t, []string{"b"}, testdb.Column[string](t, db, `SELECT key FROM {idempotency} WHERE correlation_id = 'c-1'`))
		requireProblem(t, call(h, "POST /", "written, then the insert fails", "Idempotency-Key", "c"), 500, "INTERNAL", "failed")
		requireRows(t, db, 1, 0, 2)
	})
}

func TestATxHandlersErrorIsAnsweredByItsKind(t *testing.T) {
	t.Parallel()
	_, badID := ids.ParseULID("short")
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		var log strings.Builder
		db = db.Reopen(t, store.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		m, err := idempotency.NewTxMiddleware(db.Store, "op", byTenant, idempotency.HTTPConfig{})
		require.NoError(t, err)
		for _, tt := range []struct {
			name         string
			err          error
			status, runs int
			code, detail string
		}{
			{"a refusal replays", onceward.Permanent(errors.New("private")), 422, 1, "REJECTED", "refused"},
			{"a user's error is not taken for an outage", onceward.Permanent(errors.New("unavailable")), 422, 1, "REJECTED", "refused"},
			{"a refusal of bad input replays alike", onceward.Permanent(badID), 422, 1, "REJECTED", "refused"},
			{"bad input names its cause, and frees the key", fmt.Errorf("private: %w", badID), 400, 2, "INVALID", "ULID"},
		} {
			runs := 0
			h := m.Wrap(func(http.ResponseWriter, *http.Request, testdb.Tx) error {
				runs++
				return tt.err
			})
			for range 2 {
				w := call(h, "POST /", "", "Idempotency-Key", tt.name)
				require.NotContains(t, w.Body.String(), "private", tt.name)
				requireProblem(t, w, tt.status, tt.code, tt.detail)
			}
			require.Equal(t, tt.runs, runs, tt.name)
			require.Contains(t, log.String(), tt.name, "its key was not logged")
		}

		later := m.Wrap(func(http.ResponseWriter, *http.Request, testdb.Tx) error {
			return onceward.RetryAfter(time.Minute, badID)
		})
		require.Equal(t, "60", call(later, "POST /", "").Header().Get("Retry-After"))
	})
}

func TestALostCommitReplyIsAnUnknownOutcome(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		proxy := faultproxy.New(t, db.URL)
		h := placeOrders(t, db.Via(t, proxy.URL(), store.Config{}))
		proxy.LoseCommitReply()
		requireProblem(t, call(h, "POST /", "placed"), 503, "OUTCOME_UNKNOWN", "same idempotency key")
		again := call(h, "POST /", "placed")
		require.Equal(t, []string{"placed", "1"}, []string{again.Body.String(), run(again)})
		requireRows(t, db, 1, 0, 1)

		proxy.LoseCommitReply()
		requireProblem(t, call(h, "POST /other", "", "Idempotency-Key", ""), 500, "OUTCOME_UNKNOWN", "may have taken effect")
	})
}

func TestCorrelate(t *testing.T) {
	t.Parallel()
	const fields = "-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	for _, tt := range []struct {
		name    string
		headers []string
		want    onceward.Origin // with no correlation id, a new one
	}{
		{"an id is made up", nil, onceward.Origin{}},
		{"a request id serves", []string{"X-Request-Id", "r"}, onceward.Origin{CorrelationID: "r"}},
		{
			"everything is kept",
			[]string{"X-Correlation-Id", "c", "X-Request-Id", "r", "Traceparent", "00" + fields, "Tracestate", "a=b"},
			onceward.Origin{CorrelationID: "c", TraceParent: "00" + fields, TraceState: "a=b"},
		},
		{"a later version is read", []string{"Traceparent", "01" + fields + "-more"}, onceward.Origin{TraceParent: "00" + fields}},
		{"bad values are dropped", []string{"X-Correlation-Id", "\xff", "Traceparent", "ff" + fields, "Tracestate", "a=b"}, onceward.Origin{}},
		{
			"long values are dropped",
			[]string{"X-Correlation-Id", strings.Repeat("c", 129), "Traceparent", "00" + fields, "Tracestate", strings.Repeat("s", 513)},
			onceward.Origin{TraceParent: "00" + fields},
		},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var got onceward.Origin
			w := call(idempotency.Correlate(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				got = onceward.OriginFrom(r.Context())
			})), "POST /", "", tt.headers...)
			require.Equal(t, got.CorrelationID, w.Header().Get("X-Correlation-Id"))
			if tt.want.CorrelationID == "" {
				require.Len(t, got.CorrelationID, 26)
				got.CorrelationID = ""
			}
			require.Equal(t, tt.want, got)
		})
	}
}

func TestAHandlerRunsAfreshAfterASerialisationFailure(t *testing.T) {
	t.Parallel()
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		m, err := idempotency.NewTxMiddleware(db.Store, "op", byTenant, idempotency.HTTPConfig{})
		require.NoError(t, err)
		reply := echo()
		w := call(m.Wrap(func(w http.ResponseWriter, r *http.Request, tx testdb.Tx) error {
			if reply(w, r); w.Header().Get("Run") == "1" {
				return onceward.Permanent(tx.Exec(r.Context(), `DO 'BEGIN RAISE serialization_failure; END'`))
			}
			return nil
		}), "POST /", "body")
		require.Equal(t, []string{"body", "2"}, []string{w.Body.String(), run(w)})
	})
}
