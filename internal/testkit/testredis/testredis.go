// Package testredis hides from a test whether its Redis is one server or a cluster.
package testredis

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"slices"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

// Each runs test in parallel with the URL of the shared server, and with that
// of the shared cluster.
func Each(t *testing.T, test func(t *testing.T, url string)) {
	t.Helper()
	for name, address := range map[string]func(testing.TB) string{"redis": testenv.Redis, "redis cluster": testenv.RedisCluster} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, address(t))
		})
	}
}

// Client returns a client, which the caller must close. A URL with addr
// parameters is that of [testenv.RedisCluster], or of a proxy in front of it.
func Client(t testing.TB, address string) redis.UniversalClient {
	t.Helper()
	u, err := url.Parse(address)
	require.NoError(t, err)
	if !u.Query().Has("addr") {
		options, err := redis.ParseURL(address)
		require.NoError(t, err)
		return redis.NewClient(options)
	}

	given, err := redis.ParseClusterURL(address)
	require.NoError(t, err)
	options, err := redis.ParseClusterURL(testenv.RedisCluster(t))
	require.NoError(t, err)
	// Masters announce their own addresses, which would lead around a proxy.
	masters := slices.Clone(options.Addrs)
	options.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
		i := slices.Index(masters, addr)
		if i < 0 {
			return nil, fmt.Errorf("testredis: the cluster's URL does not name %s", addr)
		}
		return new(net.Dialer).DialContext(ctx, network, given.Addrs[i])
	}
	return redis.NewClusterClient(options)
}

// Keys returns the keys that start with prefix, from every master.
func Keys(ctx context.Context, client redis.UniversalClient, prefix string) ([]string, error) {
	cluster, ok := client.(*redis.ClusterClient)
	if !ok {
		return client.Keys(ctx, prefix+"*").Result()
	}
	var mu sync.Mutex
	var all []string
	err := cluster.ForEachMaster(ctx, func(ctx context.Context, master *redis.Client) error {
		keys, err := Keys(ctx, master, prefix)
		mu.Lock()
		defer mu.Unlock()
		all = append(all, keys...)
		return err
	})
	return all, err
}
