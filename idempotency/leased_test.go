package idempotency_test

import (
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

func TestLeased(t *testing.T) {
	t.Parallel()
	// A lock so long that it is never renewed stands for a holder that has stopped.
	paused := idempotency.Config{LockTime: time.Hour}
	eachLeased(t, func(t *testing.T, at place) {
		p, k := at.start(), request("k")
		for _, tt := range []struct {
			name string
			test func(t *testing.T, do doFunc)
		}{
			{"a holder that resumes after a takeover learns that it lost", func(t *testing.T, do doFunc) {
				_, finish := hold(t, do, "k")
				expectErr(t, do, k, idempotency.ErrInProgress)
				p.advance(2 * time.Hour)
				expect(t, do, k, ran)
				require.ErrorIs(t, finish("late", nil).err, idempotency.ErrLockLost)
				expect(t, do, k, replayed)
			}},
			{"a late failure does not free its successor's lock", func(t *testing.T, do doFunc) {
				_, first := hold(t, do, "k")
				p.advance(2 * time.Hour)
				_, successor := hold(t, do, "k")
				require.ErrorIs(t, first("", errDeclined).err, errDeclined)
				expectErr(t, do, k, idempotency.ErrInProgress)
				require.NoError(t, successor("", nil).err)
			}},
			{"a late result is kept if nobody took over", func(t *testing.T, do doFunc) {
				_, finish := hold(t, do, "k")
				p.advance(2 * time.Hour)
				require.NoError(t, finish("fresh", nil).err)
				expect(t, do, k, replayed)
			}},
			{"a result outlasts the lock that a duplicate saw", func(t *testing.T, do doFunc) {
				_, finish := hold(t, do, "k")
				expectErr(t, do, k, idempotency.ErrInProgress)
				require.NoError(t, finish("fresh", nil).err)
				p.advance(2 * time.Hour)
				expect(t, do, k, replayed)
			}},
			{"a result is recorded after its caller has gone", func(t *testing.T, do doFunc) {
				ctx, cancel := context.WithCancel(t.Context())
				_, err := do(ctx, k, func(context.Context) (string, error) {
					cancel()
					return "fresh", nil
				})
				require.NoError(t, err)
				expect(t, do, k, replayed)
			}},
		} {
			t.Run(tt.name, func(t *testing.T) { tt.test(t, p.operation(t, t.Name(), paused)) })
		}
	})
}

// eachServer runs test on the leased stores that a proxy can stand in front of.
func eachServer(t *testing.T, test func(*testing.T, place, *faultproxy.Proxy, process)) {
	proxied := func(t *testing.T, at place) {
		proxy := faultproxy.New(t, at.url)
		defer proxy.Close() // before the pools, which would wait on a silent one
		test(t, at, proxy, at.open(proxy.URL(), store.Config{}))
	}
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) { proxied(t, sqlPlace(t, db, true)) })
	onRedis(t, proxied)
}

func TestALockLastsWhileItsHolderCanRenewIt(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, at place, proxy *faultproxy.Proxy, p process) {
		var (
			ctx    context.Context
			finish func(string, error) ending
			k      idempotency.Request
		)
		other := at.start()
		testdb.Stretch(t, "a lock outlasts its length", shortLock, func(lockTime time.Duration) bool {
			var err error
			k = request(lockTime.String())
			if ctx, finish, err = tryHold(t, p.operation(t, "op", idempotency.Config{LockTime: lockTime}), k.Key); err != nil {
				return false
			}
			_, err = other.operation(t, "op", idempotency.Config{Wait: lockTime * 3 / 2})(t.Context(), k, returning("taken", nil))
			if errors.Is(err, idempotency.ErrInProgress) && ctx.Err() == nil {
				return true
			}
			finish("", errDeclined)
			return false
		})

		proxy.Refuse()
		testdb.Receive(t, ctx.Done())
		require.ErrorIs(t, context.Cause(ctx), idempotency.ErrLockLost)
		expect(t, other.operation(t, "op", idempotency.Config{Wait: testdb.Patience}), k, ran)
		proxy.Restore()
		require.ErrorIs(t, finish("", ctx.Err()).err, idempotency.ErrLockLost)
	})
}

func TestAStoreThatIsDownRefusesTheRequest(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, _ place, proxy *faultproxy.Proxy, p process) {
		do := p.operation(t, "op", idempotency.Config{LockTime: 100 * time.Millisecond})
		proxy.Refuse()
		expectErr(t, do, request("k"), onceward.ErrUnavailable)
		proxy.Restore()
		proxy.Silence()
		expectErr(t, do, request("k"), onceward.ErrUnavailable)
	})
}

func TestWorkThatCannotBeRecordedSaysSo(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, _ place, proxy *faultproxy.Proxy, p process) {
		_, finish := holdBriefly(t, p)
		proxy.Refuse()
		end := finish("charged", nil)
		require.ErrorIs(t, end.err, idempotency.ErrNotRecorded)
		require.Equal(t, "charged", end.Value)
	})
}

func TestALostReplyToACompletionIsMended(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, _ place, proxy *faultproxy.Proxy, p process) {
		do := p.operation(t, "op", idempotency.Config{})
		expect(t, do, request("loads the scripts"), ran)
		_, finish := hold(t, do, "k")
		var lost <-chan struct{}
		if p.db != nil {
			lost = proxy.LoseCommitReply()
		} else {
			lost = proxy.LoseReply([]byte("fresh"))
		}
		require.NoError(t, finish("fresh", nil).err)
		testdb.Receive(t, lost)
		expect(t, do, request("k"), replayed)
	})
}

func TestAResentRedisClaimRecognisesItsOwner(t *testing.T) {
	t.Parallel()
	onRedis(t, func(t *testing.T, at place) {
		proxy := faultproxy.New(t, at.url)
		do := at.open(proxy.URL(), store.Config{}).operation(t, "op", idempotency.Config{})
		expect(t, do, request("loads the scripts"), ran)
		lost := proxy.LoseReply([]byte("resent-key"))
		expect(t, do, request("resent-key"), ran)
		testdb.Receive(t, lost)
		expect(t, do, request("resent-key"), replayed)
	})
}

func TestAStableKeyBelongsToOneRequest(t *testing.T) {
	t.Parallel()
	leases := must(idempotency.NewLeaseStore(testdb.New(t, testdb.SQLite).Store))
	keyOf := func(operation, scope, key string) (stable string) {
		op := must(idempotency.NewLeased[int](leases, operation, idempotency.Config{LockTime: time.Minute}))
		req := idempotency.Request{Scope: scope, Key: key, Fingerprint: idempotency.FingerprintOf()}
		_, err := op.Do(t.Context(), req, func(ctx context.Context) (int, error) {
			stable, _ = idempotency.StableKey(ctx)
			return 0, io.EOF
		})
		require.ErrorIs(t, err, io.EOF)
		return stable
	}
	first := keyOf("charge", "a", "bc")
	for _, tt := range []struct {
		name, operation, scope, key string
		same                        bool
	}{
		{"a retry has the same", "charge", "a", "bc", true},
		{"another scope does not", "charge", "b", "bc", false},
		{"nor another operation", "refund", "a", "bc", false},
		{"nor another key", "charge", "a", "b", false},
		{"nor the same letters cut elsewhere", "charge", "ab", "c", false},
	} {
		require.Equal(t, tt.same, first == keyOf(tt.operation, tt.scope, tt.key), tt.name)
	}
	_, ok := idempotency.StableKey(t.Context())
	require.False(t, ok)
}
