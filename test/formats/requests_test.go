package formats

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

var errDeclined = errors.New("the card was declined")

func request(key string) idempotency.Request {
	return idempotency.Request{Scope: "tenant:é", Key: key, Fingerprint: idempotency.FingerprintOf("pay", "12")}
}

func pay(t *testing.T, s site, req idempotency.Request, receipt string, failure error) (idempotency.Result[string], error) {
	op := must(idempotency.NewAtomic[string](s.db.Store, "pay", idempotency.Config{Retention: forever}))
	return op.Do(t.Context(), req, func(context.Context, testdb.Tx) (string, []onceward.Message, error) { return receipt, nil, failure })
}

var requests = work{
	name: "results and final failures replay",
	leave: func(t *testing.T, s site) {
		must(pay(t, s, request("paid"), "first", nil))
		_, err := pay(t, s, request("declined"), "", onceward.Permanent(fmt.Errorf("charge: %w", errDeclined)))
		require.ErrorIs(t, err, errDeclined)
	},
	finish: func(t *testing.T, s site) {
		assert.Equal(t, idempotency.Result[string]{Value: "first", Replayed: true}, must(pay(t, s, request("paid"), "second", nil)))
		_, err := pay(t, s, request("declined"), "second", nil)
		require.ErrorIs(t, err, errDeclined)

		other := request("paid")
		other.Fingerprint = idempotency.FingerprintOf("pay", "13")
		_, err = pay(t, s, other, "second", nil)
		require.ErrorIs(t, err, idempotency.ErrConflict)
	},
}

func post(s site, body, answer string) *httptest.ResponseRecorder {
	scope := func(*http.Request, []byte) (string, error) { return "tenant", nil }
	m := must(idempotency.NewTxMiddleware(s.db.Store, "post", scope, idempotency.HTTPConfig{Config: idempotency.Config{Retention: forever}}))
	r, w := httptest.NewRequest(http.MethodPost, "/orders?dry=0", strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set(idempotency.HeaderKey, "posted")
	m.Wrap(func(w http.ResponseWriter, _ *http.Request, _ testdb.Tx) error {
		w.Header().Set("Location", "/orders/"+answer)
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, answer)
		return nil
	}).ServeHTTP(w, r)
	return w
}

var responses = work{
	name: "a response replays to the same JSON",
	leave: func(t *testing.T, s site) {
		require.Equal(t, http.StatusCreated, post(s, `{"cents": 1.50, "to": ["a", {"b": null, "a": true}]}`, "first").Code)
	},
	finish: func(t *testing.T, s site) {
		w := post(s, `{"to":["a",{"a":true,"b":null}],"cents":1.50}`, "second")
		assert.Equal(t, http.StatusCreated, w.Code)
		assert.Equal(t, "/orders/first", w.Header().Get("Location"))
		assert.Equal(t, "first", w.Body.String())
	},
}

func call(ctx context.Context, s site, key string, do func() string) (idempotency.Result[string], error) {
	op := must(idempotency.NewLeased[string](s.keys, "call", idempotency.Config{Retention: forever, LockTime: 30 * time.Second, Wait: testdb.Patience}))
	return op.Do(ctx, request(key), func(context.Context) (string, error) { return do(), nil })
}

var leasedRequests = work{
	name: "a leased result replays, and a dead holder's key is taken over",
	leave: func(t *testing.T, s site) {
		must(call(t.Context(), s, "called", func() string { return "first" }))
		hang(t, func(stall func()) {
			_, _ = call(t.Context(), s, "calling", func() string { stall(); return "first" })
		})
	},
	finish: func(t *testing.T, s site) {
		again := func() string { return "second" }
		assert.Equal(t, idempotency.Result[string]{Value: "first", Replayed: true}, must(call(t.Context(), s, "called", again)))
		assert.Equal(t, idempotency.Result[string]{Value: "second"}, must(call(t.Context(), s, "calling", again)))
	},
}
