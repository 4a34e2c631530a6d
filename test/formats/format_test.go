package formats

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/dedup"
	dedupredis "github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/idempotency"
	idemredis "github.com/onceward/onceward/idempotency/redisstore"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/store"
)

// forever keeps a copy's records from expiring.
const forever = 99 * 365 * 24 * time.Hour

// site is a service's stores.
type site struct {
	db    *testdb.DB // nil on Redis
	keys  *idempotency.LeaseStore
	marks *dedup.LeaseStore
}

// work is one kind of thing that a service has stored. leave stores it, and may
// leave it running until the test ends. finish gets it years later.
type work struct {
	name          string
	leave, finish func(*testing.T, site)
}

var (
	// The outbox is first, since its relay would send what the others enqueue.
	inSQL   = []work{messages, requests, responses, leasedRequests, marks, leasedMarks, sagas, processes, barriers, nodes, timings}
	inRedis = []work{leasedRequests, leasedMarks}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sqlSite(t *testing.T, backend testdb.Backend, url string) site {
	t.Helper()
	db := (&testdb.DB{Backend: backend, URL: url}).Reopen(t, store.Config{})
	require.NoError(t, db.Store.Migrate(t.Context()))
	return site{db, must(idempotency.NewLeaseStore(db.Store)), must(dedup.NewLeaseStore(db.Store))}
}

// redisSite also returns a client, and the prefix of the site's keys.
func redisSite(t *testing.T) (site, *redis.Client, string) {
	t.Helper()
	client, prefix := redis.NewClient(must(redis.ParseURL(testenv.Redis(t)))), testenv.Name(t)+":"
	t.Cleanup(func() {
		ctx := context.Background()
		for _, key := range must(client.Keys(ctx, prefix+"*").Result()) {
			require.NoError(t, client.Del(ctx, key).Err())
		}
		require.NoError(t, client.Close())
	})
	return site{
		keys:  must(idemredis.New(client, idemredis.Config{Prefix: prefix + "idempotency:"})),
		marks: must(dedupredis.New(client, dedupredis.Config{Prefix: prefix + "dedup:"})),
	}, client, prefix
}

func TestWhatAReleaseStoredIsFinished(t *testing.T) {
	folders := must(filepath.Glob("testdata/*"))
	require.NotEmpty(t, folders)
	for _, folder := range folders {
		for name, open := range map[string]func(*testing.T) (site, []work){
			"pgx":    func(t *testing.T) (site, []work) { return sqlSite(t, testdb.Pgx, loadPostgres(t, folder)), inSQL },
			"sql":    func(t *testing.T) (site, []work) { return sqlSite(t, testdb.SQL, loadPostgres(t, folder)), inSQL },
			"sqlite": func(t *testing.T) (site, []work) { return sqlSite(t, testdb.SQLite, loadSQLite(t, folder)), inSQL },
			"redis": func(t *testing.T) (site, []work) {
				s, client, prefix := redisSite(t)
				loadRedis(t, folder, client, prefix)
				return s, inRedis
			},
		} {
			t.Run(filepath.Base(folder)+"/"+name, func(t *testing.T) {
				t.Parallel()
				s, works := open(t)
				for _, w := range works {
					t.Run(w.name, func(t *testing.T) { w.finish(t, s) })
				}
			})
		}
	}
}

// Every run stores the work and takes copies, so that this cannot rot. It keeps
// them only when asked.
func TestWrite(t *testing.T) {
	folder := t.TempDir()
	if name := os.Getenv("ONCEWARD_TEST_WRITE_FORMAT"); name != "" {
		folder = filepath.Join("testdata", name)
		require.NoError(t, os.Mkdir(folder, 0o755), "a released copy is never written again")
	}
	leave := func(t *testing.T, s site, works []work) {
		if s.db != nil {
			s.db.Exec(t, `CREATE TABLE notes (name text PRIMARY KEY, value text NOT NULL)`)
		}
		for _, w := range works {
			w.leave(t, s)
		}
	}
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		s := sqlSite(t, testdb.Pgx, testenv.Database(t))
		leave(t, s, inSQL)
		savePostgres(t, folder, s.db)
	})
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		s := sqlSite(t, testdb.SQLite, filepath.Join(t.TempDir(), "live.db"))
		leave(t, s, inSQL)
		saveSQLite(t, folder, s.db)
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		s, client, prefix := redisSite(t)
		leave(t, s, inRedis)
		saveRedis(t, folder, client, prefix)
	})
}

// note keeps a value in the service's own table, and noted reads it.
func (s site) note(t *testing.T, name, value string) {
	t.Helper()
	s.db.Exec(t, `INSERT INTO notes VALUES ($1, $2)`, name, value)
}

func (s site) noted(t *testing.T, name string) string {
	t.Helper()
	values := testdb.Column[string](t, s.db, `SELECT value FROM notes WHERE name = $1`, name)
	require.Len(t, values, 1, name)
	return values[0]
}

// hang runs call aside, and returns once that has reached stall, which lasts as
// long as the test. So the copy is taken with the call in flight.
func hang(t *testing.T, call func(stall func())) {
	t.Helper()
	stalled, ended := make(chan struct{}, 1), make(chan struct{})
	go func() {
		defer close(ended)
		call(func() {
			stalled <- struct{}{}
			<-t.Context().Done()
		})
	}()
	t.Cleanup(func() { testdb.Receive(t, ended) })
	testdb.Receive(t, stalled)
}
