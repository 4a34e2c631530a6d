package idempotency_test

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// rig is one form of middleware, served over one version of HTTP.
type rig struct {
	process
	http2 bool
	log   *logBuffer
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// eachRig uses one store, since a store sees a response only as bytes.
func eachRig(t *testing.T, test func(*testing.T, rig)) {
	for form, leased := range map[string]bool{"one commit": false, "leased": true} {
		for version, http2 := range map[string]bool{"HTTP 1": false, "HTTP 2": true} {
			t.Run(form+" on "+version, func(t *testing.T) {
				t.Parallel()
				at, log := sqlPlace(t, testdb.New(t, testdb.SQLite), leased), &logBuffer{}
				test(t, rig{at.open(at.url, store.Config{Logger: slog.New(slog.NewTextHandler(log, nil))}), http2, log})
			})
		}
	}
}

// answer is a response as its client saw it.
type answer struct {
	Status          int
	Header, Trailer http.Header
	Chunked, Broken bool
	Body            string
}

func (a answer) replayed() bool { return a.Header.Get("Idempotent-Replayed") == "true" }

// client sends a POST with a tenant, a key, and headers in pairs.
type client func(path string, body io.Reader, headers ...string) answer

func (g rig) serve(t *testing.T, h http.Handler) client {
	s := httptest.NewUnstartedServer(h)
	var protocols http.Protocols
	protocols.SetHTTP1(!g.http2)
	protocols.SetUnencryptedHTTP2(g.http2)
	s.Config.Protocols, s.Config.ErrorLog = &protocols, slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	s.Start()
	t.Cleanup(s.Close)
	transport := &http.Transport{Protocols: &protocols, DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)
	return func(path string, body io.Reader, headers ...string) answer {
		t.Helper()
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+path, body)
		require.NoError(t, err)
		r.Header = newCall("POST /", "", headers...).Header
		res, err := transport.RoundTrip(r)
		require.NoError(t, err)
		defer res.Body.Close()
		require.Equal(t, g.http2, res.ProtoMajor == 2)
		data, err := io.ReadAll(res.Body)
		return answer{res.StatusCode, res.Header, res.Trailer, len(res.TransferEncoding) > 0, err != nil, string(data)}
	}
}

// behind runs outer before next, as middleware would.
func behind(outer http.HandlerFunc, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if outer != nil {
			outer(w, r)
		}
		next.ServeHTTP(w, r)
	})
}
