package redisstore_test

import (
	"context"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// Package idempotency's suite runs on this store. Here is what concerns the client.

func charge(ctx context.Context, client redis.UniversalClient) (idempotency.Result[int], error) {
	op := must(idempotency.NewLeased[int](must(redisstore.New(client, redisstore.Config{})), "op", idempotency.Config{LockTime: time.Hour}))
	req := idempotency.Request{Scope: "s", Key: "{k}", Fingerprint: idempotency.FingerprintOf()}
	return op.Do(ctx, req, func(context.Context) (int, error) { return 1, nil })
}

func TestAClusterClientServes(t *testing.T) {
	t.Parallel()
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{miniredis.RunT(t).Addr()}})
	defer client.Close()
	for _, replayed := range []bool{false, true} {
		res, err := charge(t.Context(), client)
		require.NoError(t, err)
		require.Equal(t, replayed, res.Replayed)
	}
}

func TestADeadlineBoundsAClientWithNoTimeouts(t *testing.T) {
	t.Parallel()
	proxy := faultproxy.New(t, "redis://"+miniredis.RunT(t).Addr())
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), ReadTimeout: -1})
	defer client.Close()
	require.NoError(t, client.Ping(t.Context()).Err())
	proxy.Silence()

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		_, err := charge(ctx, client)
		done <- err
	}()
	require.ErrorIs(t, testdb.Receive(t, done), context.DeadlineExceeded)
}
