package idempotency_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestAHangUpLeavesNoAnswerBehindTxMiddleware(t *testing.T) {
	t.Parallel()
	for name, then := range map[string]step{"it gives up": inTurn(), "it succeeds": status(201), "it blames the request": status(400)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				withOrders(t, db, idempotency.Config{})
				m, err := idempotency.NewTxMiddleware(db.Store, "op", byTenant, idempotency.HTTPConfig{})
				require.NoError(t, err)
				ctx, hangUp := context.WithCancel(t.Context())
				defer hangUp()
				m.Wrap(func(w http.ResponseWriter, r *http.Request, tx testdb.Tx) error {
					err := insert(r.Context(), tx, "order")
					hangUp()
					then(w, r)
					return err
				}).ServeHTTP(httptest.NewRecorder(), newCall("POST /", "").WithContext(ctx))
				requireRows(t, db, 0, 0, 0)
			})
		})
	}
}
