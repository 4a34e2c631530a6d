package testredis_test

import (
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
)

func TestAClusterSpreadsKeysOverMastersThatAProxyCutsOff(t *testing.T) {
	ctx, prefix := t.Context(), testenv.Name(t)
	proxy := faultproxy.New(t, testenv.RedisCluster(t))
	client := testredis.Client(t, proxy.URL())
	defer client.Close()
	cluster, ok := client.(*redis.ClusterClient)
	require.True(t, ok)

	// The list of dead letters in dedup's suite spans nodes because groups a and b do.
	want := []string{prefix + "{a}", prefix + "{b}", prefix + "{c}"}
	masters := map[string]bool{}
	for _, key := range want {
		require.NoError(t, client.Set(ctx, key, "", time.Hour).Err())
		master, err := cluster.MasterForKey(ctx, key)
		require.NoError(t, err)
		masters[master.Options().Addr] = true
	}
	assert.Len(t, masters, len(want))
	keys, err := testredis.Keys(ctx, client, prefix)
	require.NoError(t, err)
	assert.ElementsMatch(t, want, keys)

	proxy.Refuse()
	for _, key := range want {
		assert.Error(t, client.Get(ctx, key).Err(), key)
	}
}
