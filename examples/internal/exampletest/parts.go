// Package exampletest runs an example as a real process, on embedded or real parts.
package exampletest

import (
	"context"
	"database/sql"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/stdlib"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	_ "modernc.org/sqlite" // the "sqlite" driver

	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

// Patience is how long a test waits for something that must happen.
const Patience = time.Minute

// Main is an example's TestMain.
func Main(m *testing.M) {
	// The watchdog that removes the example's executable has to outlive the tests.
	testenv.Main(m, goleak.IgnoreAnyFunction("github.com/onceward/onceward/internal/testkit/child.onDeath.func1"))
}

// Topology names what an example leaves on shared servers, to be deleted after a test.
type Topology struct {
	Exchange string
	Queues   []string

	// Redis says that the example takes -redis.
	Redis bool
}

// Parts is a database, and perhaps a broker and a Redis, for one test.
type Parts struct {
	SQL   *sql.DB
	flags []string
}

// Each runs test on embedded parts and on real ones.
func Each(t *testing.T, topology Topology, test func(*testing.T, Parts)) {
	t.Run("embedded", func(t *testing.T) { test(t, Embedded(t)) })
	t.Run("real", func(t *testing.T) { test(t, Real(t, topology)) })
}

// Embedded returns an empty SQLite file and no broker.
func Embedded(t *testing.T) Parts {
	path := filepath.Join(t.TempDir(), "example.db")
	return Parts{SQL: open(t, "sqlite", sqlstore.SQLiteDSN(path)), flags: []string{"-db", path}}
}

// Real returns an empty PostgreSQL database, and names of its own on RabbitMQ
// and Redis.
func Real(t *testing.T, topology Topology) Parts {
	broker, database, prefix := testenv.AMQP(t), testenv.Database(t), testenv.Name(t)+"."
	t.Cleanup(func() {
		conn, err := amqp.Dial(broker)
		require.NoError(t, err)
		defer conn.Close()
		channel, err := conn.Channel()
		require.NoError(t, err)
		assert.NoError(t, channel.ExchangeDelete(prefix+topology.Exchange, false, false))
		for _, queue := range topology.Queues {
			for _, name := range []string{queue, queue + ".dead"} {
				_, err := channel.QueueDelete(prefix+name, false, false, false)
				assert.NoError(t, err)
			}
		}
	})
	flags := []string{"-db", database, "-amqp", broker, "-amqp-prefix", prefix}
	if topology.Redis {
		url := testenv.Redis(t)
		flags = append(flags, "-redis", url, "-redis-prefix", prefix)
		client := Redis(t, url)
		t.Cleanup(func() {
			ctx := context.Background()
			keys, err := client.Keys(ctx, prefix+"*").Result()
			require.NoError(t, err)
			for _, key := range keys {
				assert.NoError(t, client.Del(ctx, key).Err())
			}
		})
	}
	return Parts{SQL: open(t, "pgx", database), flags: flags}
}

// Redis returns a client that is closed when the test ends.
func Redis(t *testing.T, url string) *redis.Client {
	options, err := redis.ParseURL(url)
	require.NoError(t, err)
	client := redis.NewClient(options)
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return client
}

func open(t *testing.T, driver, dsn string) *sql.DB {
	db, err := sql.Open(driver, dsn)
	require.NoError(t, err)
	db.SetMaxIdleConns(8) // a new PostgreSQL connection is dear
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// Store returns a new view of the database, as another process would have.
func (p Parts) Store(t require.TestingT, cfg store.Config) *store.DB[*sql.Tx] {
	newStore := sqlstore.SQLite
	if _, postgres := p.SQL.Driver().(*stdlib.Driver); postgres {
		newStore = sqlstore.Postgres
	}
	db, err := newStore(p.SQL, cfg)
	require.NoError(t, err)
	return db
}

// Args returns args followed by the flags that name the parts.
func (p Parts) Args(args ...string) []string { return slices.Concat(args, p.flags) }

// Serve starts a replica of the example under test. Its flags override the parts'.
func (p Parts) Serve(t *testing.T, flags ...string) *proctest.Process {
	return proctest.Start(t, proctest.Config{Args: append(p.Args("serve", "-addr", "{addr}"), flags...)})
}

// Run runs the example under test to its end, and returns what it printed.
func (p Parts) Run(t *testing.T, args ...string) (string, error) {
	out, err := exec.CommandContext(t.Context(), proctest.Build(t, "."), p.Args(args...)...).CombinedOutput()
	return string(out), err
}

// Exec runs a statement.
func (p Parts) Exec(t *testing.T, query string, args ...any) {
	t.Helper()
	_, err := p.SQL.ExecContext(t.Context(), query, args...)
	require.NoError(t, err)
}

// Count returns the number of rows in a table, which may have a WHERE after it.
func (p Parts) Count(t require.TestingT, from string) (n int) {
	require.NoError(t, p.SQL.QueryRow("SELECT count(*) FROM "+from).Scan(&n))
	return n
}

// AwaitCount waits until [Parts.Count] is want.
func (p Parts) AwaitCount(t *testing.T, from string, want int) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		assert.Equal(t, want, p.Count(t, from), from)
	}, Patience, 20*time.Millisecond)
}

// Send makes a request on a connection of its own, so that the client never
// retries it unseen. A header is written "Name: value".
func Send(method, url, body string, headers ...string) (tour.Response, error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return tour.Response{}, err
	}
	return tour.Send(&http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}, req, headers...)
}
