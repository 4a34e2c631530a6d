package drivers

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

type pointerError struct{ cause error }

func (e *pointerError) Error() string { return e.cause.Error() }
func (e *pointerError) Unwrap() error { return e.cause }

func TestACallersNilPointerErrorIsAPlainFailure(t *testing.T) {
	t.Parallel()
	var broken error = (*pointerError)(nil)
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r, ctx := &trial{t: t, id: "k"}, t.Context()
		oneCommit := must(idempotency.NewAtomic[int](db.Store, "op", idempotency.Config{}))(r)
		leased := must(idempotency.NewLeased[int](must(idempotency.NewLeaseStore(db.Store))(r), "op", idempotency.Config{LockTime: testdb.Patience}))(r)
		barrier := must(saga.NewBarrier[int](db.Store, "participant", saga.BarrierConfig{}))(r)
		must(barrier.Do(ctx, "done", func(context.Context, testdb.Tx) (int, error) { return 0, nil }))(r)
		failure := func(_ any, err error) error { return err }
		for name, err := range map[string]error{
			"InTx": db.Store.InTx(ctx, func(context.Context, testdb.Tx) error { return broken }),
			"a request": failure(oneCommit.Do(ctx, r.request(), func(context.Context, testdb.Tx) (int, []onceward.Message, error) {
				return 0, nil, broken
			})),
			"a leased request":   failure(leased.Do(ctx, r.request(), func(context.Context) (int, error) { return 0, broken })),
			"a barrier's action": failure(barrier.Do(ctx, "k", func(context.Context, testdb.Tx) (int, error) { return 0, broken })),
			"a barrier's undo":   barrier.Undo(ctx, "done/undo", func(context.Context, testdb.Tx, int) error { return broken }),
		} {
			require.ErrorContains(t, err, "nil pointer", name)
			require.NotErrorIs(t, err, onceward.ErrUnavailable, name)
		}

		for want, fromScope := range map[int]error{http.StatusBadRequest: broken, http.StatusInternalServerError: nil} {
			scope := func(*http.Request, []byte) (string, error) { return "scope", fromScope }
			middleware := must(idempotency.NewTxMiddleware(db.Store, "http", scope, idempotency.HTTPConfig{}))(r)
			w, req := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil)
			req.Header.Set(idempotency.HeaderKey, "k")
			middleware.Wrap(func(http.ResponseWriter, *http.Request, testdb.Tx) error { return broken }).ServeHTTP(w, req)
			assert.Equal(t, want, w.Code)
		}
	})
}
