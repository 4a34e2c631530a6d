package idempotency_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/store"
)

type (
	result = idempotency.Result[string]
	work   = func(context.Context) (string, error)
	doFunc = func(context.Context, idempotency.Request, work) (result, error)
)

func request(key string) idempotency.Request {
	return idempotency.Request{Scope: "tenant", Key: key, Fingerprint: idempotency.FingerprintOf("body")}
}

func returning(value string, err error) work {
	return func(context.Context) (string, error) { return value, err }
}

// process is one program's view of some records.
type process struct {
	db      *testdb.DB              // unless the records are in Redis
	leases  *idempotency.LeaseStore // unless the form is one commit
	advance func(time.Duration)     // ages the records, as this process sees them
}

// place keeps records for one test. url is the server's, if there is one.
type place struct {
	url  string
	open func(url string, cfg store.Config) process
}

func (p place) start() process { return p.open(p.url, store.Config{}) }

func (p process) operation(t *testing.T, name string, cfg idempotency.Config) doFunc {
	t.Helper()
	if cfg.LockTime == 0 {
		cfg.LockTime = testdb.Patience
	}
	if p.leases != nil {
		op, err := idempotency.NewLeased[string](p.leases, name, cfg)
		require.NoError(t, err)
		return op.Do
	}
	op, err := idempotency.NewAtomic[string](p.db.Store, name, cfg)
	require.NoError(t, err)
	return func(ctx context.Context, req idempotency.Request, w work) (result, error) {
		return op.Do(ctx, req, func(ctx context.Context, _ testdb.Tx) (string, []onceward.Message, error) {
			v, err := w(ctx)
			return v, nil, err
		})
	}
}

func sqlPlace(t *testing.T, db *testdb.DB, leased bool) place {
	return place{url: db.URL, open: func(url string, cfg store.Config) process {
		db := db.Via(t, url, cfg)
		p := process{db: db, advance: db.Core().Advance}
		if leased {
			var err error
			p.leases, err = idempotency.NewLeaseStore(db.Store)
			require.NoError(t, err)
		}
		return p
	}}
}

func redisPlace(t *testing.T, url string) place {
	prefix := testenv.Name(t) + ":"
	connect := func(url string) redis.UniversalClient {
		client := testredis.Client(t, url)
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	admin := connect(url)
	each := func(fn func(ctx context.Context, key string) error) {
		ctx := context.Background()
		keys, err := testredis.Keys(ctx, admin, prefix)
		require.NoError(t, err)
		for _, key := range keys {
			require.NoError(t, fn(ctx, key))
		}
	}
	t.Cleanup(func() { each(func(ctx context.Context, key string) error { return admin.Del(ctx, key).Err() }) })
	return place{url: url, open: func(url string, cfg store.Config) process {
		leases, err := redisstore.New(connect(url), redisstore.Config{
			Prefix: prefix, Limits: cfg.Limits, Observer: cfg.Observer, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
		})
		require.NoError(t, err)
		return process{leases: leases, advance: func(d time.Duration) {
			each(func(ctx context.Context, key string) error {
				return admin.HIncrBy(ctx, key, "expires_at", -d.Milliseconds()).Err()
			})
		}}
	}}
}

func onRedis(t *testing.T, test func(*testing.T, place)) {
	testredis.Each(t, func(t *testing.T, url string) { test(t, redisPlace(t, url)) })
}

func eachLeased(t *testing.T, test func(*testing.T, place)) {
	t.Run("leased", func(t *testing.T) {
		t.Parallel()
		testdb.Each(t, func(t *testing.T, db *testdb.DB) { test(t, sqlPlace(t, db, true)) })
		onRedis(t, test)
		t.Run("miniredis", func(t *testing.T) {
			t.Parallel()
			test(t, redisPlace(t, "redis://"+miniredis.RunT(t).Addr()))
		})
	})
}

func eachForm(t *testing.T, test func(*testing.T, place)) {
	t.Run("one commit", func(t *testing.T) {
		t.Parallel()
		testdb.Each(t, func(t *testing.T, db *testdb.DB) { test(t, sqlPlace(t, db, false)) })
	})
	eachLeased(t, test)
}

type ending struct {
	result
	err error
}

// hold starts a request whose work ignores its context, and returns once it is
// running. finish makes the work return, and waits for the request.
func hold(t *testing.T, do doFunc, key string) (workCtx context.Context, finish func(string, error) ending) {
	t.Helper()
	workCtx, finish, err := tryHold(t, do, key)
	require.NoError(t, err)
	return workCtx, finish
}

// shortLock is where tests start that wait for a real lock to end.
const shortLock = 400 * time.Millisecond

// tryHold is hold for a lock so short that it may end before the work begins.
func tryHold(t *testing.T, do doFunc, key string) (workCtx context.Context, finish func(string, error) ending, err error) {
	t.Helper()
	started, release, done := make(chan context.Context, 1), make(chan ending, 1), make(chan ending, 1)
	go func() {
		defer close(started)
		res, err := do(context.Background(), request(key), func(ctx context.Context) (string, error) {
			started <- ctx
			e := <-release
			return e.Value, e.err
		})
		done <- ending{res, err}
	}()
	t.Cleanup(func() { close(release) })
	if workCtx = testdb.Receive(t, started); workCtx == nil {
		return nil, nil, errors.Join(errors.New("the work did not run"), (<-done).err)
	}
	return workCtx, func(value string, err error) ending {
		release <- ending{result{Value: value}, err}
		return testdb.Receive(t, done)
	}, nil
}

// holdBriefly is hold with the shortest lock that p can take in time. It chooses the key.
func holdBriefly(t *testing.T, p process) (req idempotency.Request, finish func(string, error) ending) {
	t.Helper()
	testdb.Stretch(t, "a lock is granted in time to use", shortLock, func(lockTime time.Duration) bool {
		var err error
		req = request(lockTime.String())
		_, finish, err = tryHold(t, p.operation(t, "op", idempotency.Config{LockTime: lockTime}), req.Key)
		return err == nil
	})
	return req, finish
}

// expect sends a request whose work would return "fresh".
func expect(t *testing.T, do doFunc, req idempotency.Request, want result) {
	t.Helper()
	got, err := do(t.Context(), req, returning("fresh", nil))
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func expectErr(t *testing.T, do doFunc, req idempotency.Request, want error) result {
	t.Helper()
	got, err := do(t.Context(), req, func(context.Context) (string, error) {
		t.Error("the work ran")
		return "", nil
	})
	require.ErrorIs(t, err, want)
	return got
}

var (
	ran      = result{Value: "fresh"}
	replayed = result{Value: "fresh", Replayed: true}
)
