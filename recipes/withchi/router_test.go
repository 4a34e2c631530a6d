package withchi_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/recipes/withchi"
	"github.com/onceward/onceward/store"
)

// exchange is a request, always under the same key, and its expected answer.
type exchange struct {
	account, password, path string
	cents                   int
	gzip                    bool

	status   int
	replayed bool
	body     string
}

func (e exchange) check(t *testing.T, router http.Handler) {
	t.Helper()
	r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, cmp.Or(e.path, "/wallets/main/withdrawals"),
		strings.NewReader(fmt.Sprintf(`{"cents":%d}`, e.cents)))
	r.SetBasicAuth(cmp.Or(e.account, "a"), cmp.Or(e.password, "secret"))
	r.Header.Set("Idempotency-Key", "key")
	if e.gzip {
		r.Header.Set("Accept-Encoding", "gzip")
	}
	w := httptest.NewRecorder()
	router.ServeHTTP(w, r)

	require.Equal(t, e.status, w.Code, w.Body.String())
	assert.Equal(t, e.replayed, w.Header().Get("Idempotent-Replayed") == "true", "replayed")
	assert.Equal(t, e.gzip, w.Header().Get("Content-Encoding") == "gzip", "compressed")
	assert.Contains(t, w.Body.String(), e.body)
}

func TestTheMiddlewareOnChi(t *testing.T) {
	const payouts = "/wallets/main/payouts"
	tests := []struct {
		name            string
		exchanges       []exchange
		spent, messages int
	}{
		{"a retry replays, and withdraws once", []exchange{
			{cents: 30, status: 201, body: `{"balance":70}`},
			{cents: 30, status: 201, body: `{"balance":70}`, replayed: true},
		}, 30, 1},
		{"a refusal is rolled back, and replays", []exchange{
			{cents: 101, status: 402},
			{cents: 101, status: 402, replayed: true},
		}, 0, 0},
		{"bad input withdraws nothing", []exchange{
			{cents: -1, status: 400},
			{cents: 1, account: "b", path: "/wallets/none/withdrawals", status: 404},
		}, 0, 0},
		{"another route parameter is another request", []exchange{
			{cents: 30, status: 201},
			{cents: 30, path: "/wallets/savings/withdrawals", status: 422},
		}, 30, 1},
		{"an answer replays only to its own account", []exchange{
			{cents: 30, status: 201},
			{cents: 30, password: "wrong", status: 401},
			{cents: 30, account: "b", status: 201},
		}, 60, 2},
		{"a replay is compressed only if the retry asks", []exchange{
			{cents: 30, status: 201, gzip: true},
			{cents: 30, status: 201, body: `{"balance":70}`, replayed: true},
		}, 30, 1},
		{"a leased route runs once, and sees its parameters", []exchange{
			{path: payouts, status: 200, body: "payout 1 from main"},
			{path: payouts, status: 200, body: "payout 1 from main", replayed: true},
		}, 0, 0},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			db, pool := oncewardtest.Pgx(t, testenv.Postgres(t), store.Config{})
			_, err := pool.Exec(t.Context(), `CREATE TABLE wallets (account text, name text, cents bigint);
				INSERT INTO wallets VALUES ('a', 'main', 100), ('b', 'main', 100)`)
			require.NoError(t, err)
			paid := 0
			router, err := withchi.NewRouter(db, map[string]string{"a": "secret", "b": "secret"}, func(w http.ResponseWriter, r *http.Request) {
				paid++
				fmt.Fprintf(w, "payout %d from %s", paid, chi.URLParam(r, "wallet"))
			})
			require.NoError(t, err)

			for _, e := range tt.exchanges {
				e.check(t, router)
			}

			var spent int
			require.NoError(t, pool.QueryRow(t.Context(), `SELECT sum(100 - cents)::int FROM wallets`).Scan(&spent))
			assert.Equal(t, tt.spent, spent)
			assert.Len(t, oncewardtest.Enqueued(t, db), tt.messages)
		})
	}
}
