package idempotency_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

var errDeclined = errors.New("card declined")

func TestEveryForm(t *testing.T) {
	t.Parallel()
	eachForm(t, func(t *testing.T, at place) {
		var seen testdb.Recorder
		here := at.open(at.url, store.Config{Observer: &seen, Limits: onceward.Limits{PayloadBytes: 1000}})
		elsewhere := at.start()
		k := request("k")
		for _, tt := range []struct {
			name string
			cfg  idempotency.Config
			test func(t *testing.T, do doFunc)
		}{
			{name: "a fresh process replays the same request and refuses another", test: func(t *testing.T, do doFunc) {
				expect(t, do, k, ran)
				other := elsewhere.operation(t, t.Name(), idempotency.Config{})
				expect(t, other, k, replayed)
				expectErr(t, other, idempotency.Request{Scope: k.Scope, Key: k.Key, Fingerprint: idempotency.FingerprintOf("x")}, idempotency.ErrConflict)
			}},
			{name: "scopes and operations keep keys apart", test: func(t *testing.T, do doFunc) {
				for _, id := range [][2]string{{"a:b", "c"}, {"a", "b:c"}, {"a", "c"}, {"{店}'", `"; --`}} {
					expect(t, do, idempotency.Request{Key: id[0], Scope: id[1], Fingerprint: k.Fingerprint}, ran)
				}
				expect(t, do, k, ran)
				expect(t, here.operation(t, "another", idempotency.Config{}), k, ran)
			}},
			{name: "a duplicate in flight is told so at once", test: func(t *testing.T, do doFunc) {
				_, finish := hold(t, do, "k")
				expectErr(t, do, k, idempotency.ErrInProgress)
				require.NoError(t, finish("fresh", nil).err)
				expect(t, do, k, replayed)
			}},
			{name: "a wait has an end", cfg: idempotency.Config{Wait: 20 * time.Millisecond}, test: func(t *testing.T, do doFunc) {
				_, finish := hold(t, do, "k")
				expectErr(t, do, k, idempotency.ErrInProgress)
				require.NoError(t, finish("", nil).err)
			}},
			{name: "duplicates that wait all get one answer", cfg: idempotency.Config{Wait: testdb.Patience}, test: func(t *testing.T, do doFunc) {
				var runs atomic.Int32
				together(12, func(int) {
					res, err := do(t.Context(), k, func(context.Context) (string, error) { return fmt.Sprint(runs.Add(1)), nil })
					assert.Equal(t, "1", res.Value, err)
				})
				require.EqualValues(t, 1, runs.Load())
			}},
			{name: "fifty replays at once all replay", test: func(t *testing.T, do doFunc) {
				expect(t, do, k, ran)
				together(50, func(int) {
					res, err := do(t.Context(), k, returning("again", nil))
					assert.Equal(t, ending{result: replayed}, ending{res, err})
				})
			}},
			{name: "a failure frees the key", test: func(t *testing.T, do doFunc) {
				for _, failure := range []error{errDeclined, onceward.Permanent(onceward.Unavailable(errDeclined))} {
					_, err := do(t.Context(), k, returning("", failure))
					require.ErrorIs(t, err, errDeclined)
				}
				expect(t, do, k, ran)
			}},
			{name: "a final failure replays and still matches", test: func(t *testing.T, do doFunc) {
				_, first := do(t.Context(), k, returning("", onceward.Permanent(fmt.Errorf("charge: %w", errDeclined))))
				res, again := do(t.Context(), k, returning("fresh", nil))
				require.True(t, res.Replayed)
				require.EqualError(t, again, first.Error())
				require.ErrorIs(t, again, errDeclined)
				require.ErrorIs(t, again, onceward.ErrPermanent)
				require.NotErrorIs(t, again, idempotency.ErrConflict)
			}},
			{name: "a failure after cancellation is not final", cfg: idempotency.Config{Wait: testdb.Patience}, test: func(t *testing.T, do doFunc) {
				ctx, cancel := context.WithCancel(t.Context())
				_, err := do(ctx, k, func(ctx context.Context) (string, error) {
					cancel()
					return "", onceward.Permanent(ctx.Err())
				})
				require.ErrorIs(t, err, context.Canceled)
				expect(t, do, k, ran)
			}},
			{name: "a panic goes on up and frees the key", test: func(t *testing.T, do doFunc) {
				require.PanicsWithValue(t, "boom", func() {
					_, _ = do(t.Context(), k, func(context.Context) (string, error) { panic("boom") })
				})
				expect(t, do, k, ran)
			}},
			{name: "a result too large to store never runs twice", test: func(t *testing.T, do doFunc) {
				res, err := do(t.Context(), k, returning(strings.Repeat("x", 1001), nil))
				require.NoError(t, err)
				require.Len(t, res.Value, 1001)
				require.True(t, expectErr(t, do, k, idempotency.ErrResultOmitted).Replayed)
			}},
			{name: "bad input is refused", test: func(t *testing.T, do doFunc) {
				long := strings.Repeat("k", 256)
				for want, req := range map[string]idempotency.Request{
					"idempotency key is 256 bytes, over the limit of 255": request(long),
					"idempotency key is required":                         request(""),
					"NUL":                                                 request("a\x00"),
					"UTF-8":                                               request("\xff"),
					"scope is required":                                   {Key: "k", Fingerprint: k.Fingerprint},
					"scope is 256 bytes":                                  {Key: "k", Scope: long, Fingerprint: k.Fingerprint},
					"fingerprint is required":                             {Key: "k", Scope: "s"},
				} {
					_, err := do(t.Context(), req, returning("", nil))
					require.ErrorIs(t, err, onceward.ErrInvalid)
					require.ErrorContains(t, err, want)
				}
				expect(t, do, request(long[1:]), ran)
			}},
			{name: "the work and the observer know the request", test: func(t *testing.T, do doFunc) {
				_, err := do(t.Context(), k, func(ctx context.Context) (string, error) {
					req, _ := idempotency.RequestFrom(ctx)
					assert.Equal(t, k, req)
					assert.NotEmpty(t, onceward.OriginFrom(ctx).CorrelationID)
					return "fresh", nil
				})
				require.NoError(t, err)
				for _, outcome := range []onceward.Outcome{onceward.OutcomeDuplicate, onceward.OutcomeInProgress, onceward.OutcomeFailed} {
					seen.Await(t, 1, onceward.OpRequest, outcome)
				}
				done := seen.Await(t, 1, onceward.OpRequest, onceward.OutcomeDone)
				require.Equal(t, t.Name(), done[len(done)-1].Name)
			}},
			{name: "an expired key is a new key", test: func(t *testing.T, do doFunc) {
				expect(t, do, k, ran)
				here.advance(23 * time.Hour)
				expect(t, do, k, replayed)
				here.advance(2 * time.Hour)
				another := idempotency.Request{Scope: k.Scope, Key: k.Key, Fingerprint: idempotency.FingerprintOf("x")}
				expect(t, do, another, ran)
				expect(t, do, another, replayed)
			}},
		} {
			t.Run(tt.name, func(t *testing.T) { tt.test(t, here.operation(t, t.Name(), tt.cfg)) })
		}
	})
}

func together(n int, fn func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { fn(i) })
	}
	wg.Wait()
}

func TestBadSettingsAreRefused(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t, testdb.SQLite).Store
	for want, err := range map[string]error{
		"operation is required": second(idempotency.NewAtomic[int](db, "", idempotency.Config{})),
		"Retention":             second(idempotency.NewAtomic[int](db, "op", idempotency.Config{Retention: -1})),
		"LockTime is 30ns":      second(idempotency.NewAtomic[int](db, "op", idempotency.Config{LockTime: 30})),
		"DB is nil":             second(idempotency.NewLeaseStore[int](nil)),
		"LeaseStore":            second(idempotency.NewLeased[int](&idempotency.LeaseStore{}, "op", idempotency.Config{})),
		"prefix":                second(idempotency.NewIdempotentCreateTemplate[int](db, "op", "S_", idempotency.CreateConfig{})),
		"scope function":        second(idempotency.NewTxMiddleware(db, "op", nil, idempotency.HTTPConfig{})),
		"BodyBytes":             second(idempotency.NewTxMiddleware(db, "op", byTenant, idempotency.HTTPConfig{BodyBytes: -1})),
	} {
		require.ErrorIs(t, err, onceward.ErrInvalid, want)
		require.ErrorContains(t, err, want)
	}
}

func second[T any](_ T, err error) error { return err }
