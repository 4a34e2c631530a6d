package clocks

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	dedupredis "github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/idempotency"
	idempotencyredis "github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/internal/testkit/testredis"
	"github.com/onceward/onceward/store"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const decade = 10 * 365 * 24 * time.Hour

var quiet = slog.New(slog.DiscardHandler)

// site is a store and the nodes on it. A test cannot set its own clock, so it
// sets the store's: only the difference between the two matters.
type site struct {
	stopRelay func() // the one that holds the shards

	ahead atomic.Int64 // how far the store's clock is ahead of the nodes'

	db    *testdb.DB // nil on Redis
	nodes []*testdb.DB

	redis  redis.UniversalClient
	prefix string
}

// eachSite runs test on every store, with the nodes' clock wrong in each direction.
func eachSite(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	for name, ahead := range map[string]time.Duration{"the node is ten years ahead": -decade, "the node is ten years behind": decade} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				s := &site{db: db, nodes: []*testdb.DB{db}}
				s.advance(ahead)
				test(t, s)
			})
			testredis.Each(t, func(t *testing.T, url string) {
				s := redisSite(t, url)
				s.advance(ahead)
				test(t, s)
			})
		})
	}
}

func redisSite(t *testing.T, url string) *site {
	s := &site{redis: testredis.Client(t, url), prefix: testenv.Name(t) + ":"}
	s.redis.AddHook(redisClock{&s.ahead})
	t.Cleanup(func() {
		ctx := context.Background()
		keys, err := testredis.Keys(ctx, s.redis, s.prefix)
		require.NoError(t, err)
		for _, key := range keys {
			require.NoError(t, s.redis.Del(ctx, key).Err())
		}
		require.NoError(t, s.redis.Close())
	})
	return s
}

// advance moves the store's clock, and leaves the nodes' where it is.
func (s *site) advance(d time.Duration) {
	s.ahead.Add(int64(d))
	for _, node := range s.nodes {
		node.Core().Advance(d)
	}
}

// now returns the time by the store's clock.
func (s *site) now() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())) }

// node opens the database as another process would.
func (s *site) node(t *testing.T, observer onceward.Observer) *store.DB[testdb.Tx] {
	node := s.db.Reopen(t, store.Config{Logger: quiet, Observer: observer})
	node.Core().Advance(time.Duration(s.ahead.Load()))
	s.nodes = append(s.nodes, node)
	return node.Store
}

func (s *site) marks(t *testing.T) (leases *dedup.LeaseStore) {
	var err error
	if s.db == nil {
		leases, err = dedupredis.New(s.redis, dedupredis.Config{Prefix: s.prefix + "marks:", Logger: quiet})
	} else {
		leases, err = dedup.NewLeaseStore(s.node(t, nil))
	}
	require.NoError(t, err)
	return leases
}

func (s *site) requests(t *testing.T) (leases *idempotency.LeaseStore) {
	var err error
	if s.db == nil {
		leases, err = idempotencyredis.New(s.redis, idempotencyredis.Config{Prefix: s.prefix + "requests:", Logger: quiet})
	} else {
		leases, err = idempotency.NewLeaseStore(s.node(t, nil))
	}
	require.NoError(t, err)
	return leases
}

// end returns the stored end of the only lease of its kind.
func (s *site) end(t *testing.T, l lease) time.Time {
	t.Helper()
	if s.db == nil {
		keys, err := testredis.Keys(t.Context(), s.redis, s.prefix+l.redisKeys)
		require.NoError(t, err)
		require.Len(t, keys, 1)
		millis, err := s.redis.HGet(t.Context(), keys[0], l.redisField).Int64()
		require.NoError(t, err)
		return time.UnixMilli(millis)
	}
	if s.db.Postgres() {
		return only(t, testdb.Column[time.Time](t, s.db, l.endSQL))
	}
	return time.UnixMicro(only(t, testdb.Column[int64](t, s.db, l.endSQL)))
}

func only[T any](t *testing.T, values []T) T {
	t.Helper()
	require.Len(t, values, 1)
	return values[0]
}

// redisClock moves what TIME tells a script. The script still runs on the real
// server, whose own clock other tests share.
type redisClock struct{ ahead *atomic.Int64 }

const movedTime = `local server = redis
local redis = setmetatable({call = function(command, ...)
	local reply = server.call(command, ...)
	if command == 'TIME' then reply[1] = tostring(reply[1] + %d) end
	return reply
end}, {__index = server})
%s`

func (c redisClock) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		switch args := cmd.Args(); cmd.Name() {
		case "evalsha":
			args[1] = fmt.Sprintf("%040d", 0) // unknown to the server, so the client sends the text
		case "eval":
			args[1] = fmt.Sprintf(movedTime, c.ahead.Load()/int64(time.Second), args[1])
		}
		return next(ctx, cmd)
	}
}

func (redisClock) DialHook(next redis.DialHook) redis.DialHook { return next }

func (redisClock) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
