package limits

import (
	"context"
	"database/sql"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/webhook"
	"github.com/onceward/onceward/idempotency"
)

// zeros is a body that takes no memory until somebody keeps it.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// middleware returns handle behind each form.
func (r rig) middleware(t *testing.T, handle http.HandlerFunc) map[string]http.Handler {
	scope := func(*http.Request, []byte) (string, error) { return "s", nil }
	cfg := idempotency.HTTPConfig{Config: idempotency.Config{LockTime: time.Hour}}
	inTx, err := idempotency.NewTxMiddleware(r.db, "atomic", scope, cfg)
	require.NoError(t, err)
	leases, err := idempotency.NewLeaseStore(r.db)
	require.NoError(t, err)
	leased, err := idempotency.NewMiddleware(leases, "leased", scope, cfg)
	require.NoError(t, err)
	return map[string]http.Handler{
		"leased": leased.Wrap(handle),
		"one commit": inTx.Wrap(func(w http.ResponseWriter, r *http.Request, _ *sql.Tx) error {
			handle(w, r)
			return nil
		}),
	}
}

func post(t *testing.T, key string, body io.Reader) *http.Request {
	r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", body)
	r.Header.Set(idempotency.HeaderKey, key)
	r.Header.Set("X-Signature", strings.Repeat("0", 64)) // well formed, so that a webhook's body is read
	return r
}

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func TestAnOversizedRequestIsRefusedAndNotReadPastItsLimit(t *testing.T) {
	capped(t, 9*bodyLimit, func(t *testing.T) {
		r := newRig(t)
		handlers := r.middleware(t, func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") })
		refuses := func(form string, req *http.Request, status int, field string, limit int) {
			changes := r.changes(t)
			w := serve(handlers[form], req)
			require.Equal(t, status, w.Code, "%s: %s", form, field)
			requireNames(t, w.Body.String(), field, limit)
			require.Equal(t, changes, r.changes(t), form)
		}
		deep := strings.Repeat("[", 10*depthLimit) + strings.Repeat("]", 10*depthLimit)
		for form := range handlers {
			refuses(form, post(t, tenTimes(nameLimit), nil), http.StatusBadRequest, "idempotency key", nameLimit)
			refuses(form, post(t, "k", strings.NewReader(deep)), http.StatusBadRequest, "request body: JSON is nested", depthLimit)
		}

		consumer, err := dedup.NewConsumer(r.db, "g", func(ctx context.Context, tx *sql.Tx, _ onceward.Message) error {
			return enter(ctx, tx)
		}, dedup.Config{})
		require.NoError(t, err)
		handlers["webhook"], err = webhook.New(consumer.Handle, webhook.Config{Secrets: []string{"secret"}})
		require.NoError(t, err)
		for form := range handlers {
			for _, declared := range []int64{-1, 10 * bodyLimit} {
				body := &io.LimitedReader{R: zeros{}, N: 10 * bodyLimit}
				req := post(t, "k", body)
				req.ContentLength = declared
				refuses(form, req, http.StatusRequestEntityTooLarge, "body", bodyLimit)
				// It takes one byte more to know that a body is over.
				require.LessOrEqual(t, 10*bodyLimit-body.N, int64(bodyLimit+1), form)
			}
		}
	})
}

func TestAnOversizedResponseIsSentOnceAndItsHandlerRunsOnce(t *testing.T) {
	capped(t, encodingBudget, func(t *testing.T) {
		runs, body := 0, make([]byte, 10*payloadLimit)
		for form, h := range newRig(t).middleware(t, func(w http.ResponseWriter, _ *http.Request) {
			runs++
			w.WriteHeader(http.StatusCreated)
			_, _ = w.Write(body)
		}) {
			runs = 0
			first := &meter{ResponseRecorder: httptest.NewRecorder()}
			h.ServeHTTP(first, post(t, "k", nil))
			require.Equal(t, len(body), first.sent, form)
			again := serve(h, post(t, "k", nil))
			require.Equal(t, http.StatusCreated, again.Code, form)
			require.Equal(t, "true", again.Header().Get("Idempotent-Body-Omitted"), form)
			require.Equal(t, 1, runs, form)
		}
	})
}

// meter counts a response's body in place of keeping it.
type meter struct {
	*httptest.ResponseRecorder
	sent int
}

func (m *meter) Write(p []byte) (int, error) {
	m.sent += len(p)
	return len(p), nil
}

// A limit on a body is worth little if a body within it takes many times its size.
func TestJSONOfTinyPartsDoesNotSwell(t *testing.T) {
	t.Parallel()
	const size = bodyLimit / 5
	for name, doc := range map[string]struct{ head, part, tail string }{
		"objects": {`[`, `{},`, `0]`},
		"members": {`{`, `"":0,`, `"":0}`},
	} {
		t.Run(name, func(t *testing.T) {
			capped(t, 13*size, func(t *testing.T) {
				_, err := idempotency.FingerprintJSON([]byte(doc.head + strings.Repeat(doc.part, size/len(doc.part)) + doc.tail))
				require.NoError(t, err)
			})
		})
	}
}
