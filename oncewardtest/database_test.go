package oncewardtest_test

import (
	"fmt"
	"net/url"
	"os/exec"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/store"
)

func TestPostgresDatabasesShareNothingAndGoWithTheirTest(t *testing.T) {
	t.Parallel()
	server := testenv.Postgres(t)
	config := must(pgx.ParseConfig(server))
	withParams := must(url.Parse(server))
	withParams.RawQuery += "&pool_max_conns=3&dbname=" + config.Database
	keywords := fmt.Sprintf("host=%s port=%d user=%s password='%s' dbname=%s", config.Host, config.Port, config.User, config.Password, config.Database)

	names := make([]string, 2)
	t.Run("while it runs", func(t *testing.T) {
		const create, claim = `CREATE TABLE public.orders (id text)`, `SELECT current_database(), pg_try_advisory_lock(1)`
		var locked bool

		_, first := oncewardtest.Pgx(t, withParams.String(), store.Config{})
		must(first.Exec(t.Context(), create))
		require.NoError(t, first.QueryRow(t.Context(), claim).Scan(&names[0], &locked))
		assert.Equal(t, names[0], must(pgx.ParseConfig(first.Config().ConnString())).Database, "the pool's URL is the new database's")

		_, second := oncewardtest.Postgres(t, keywords, store.Config{})
		must(second.ExecContext(t.Context(), create))
		require.NoError(t, second.QueryRowContext(t.Context(), claim).Scan(&names[1], &locked))
		assert.True(t, locked, "the lock is not the first database's")
	})

	conn := must(pgx.Connect(t.Context(), server))
	defer conn.Close(t.Context())
	var left int
	require.NoError(t, conn.QueryRow(t.Context(), `SELECT count(*) FROM pg_database WHERE datname = ANY ($1)`, names).Scan(&left))
	assert.Zero(t, left)
}

func TestSQLiteDatabasesShareNothingAndAreClosed(t *testing.T) {
	t.Parallel()
	for range 2 {
		test, end := newTest()
		_, pool := oncewardtest.SQLite(test, store.Config{})
		must(pool.Exec(`CREATE TABLE orders (id text)`))
		end()
		require.ErrorContains(t, pool.Ping(), "closed")
	}
}

func TestBadSettingsFailTheTestByName(t *testing.T) {
	t.Parallel()
	onPgx := func(url string) func(testing.TB) {
		return func(t testing.TB) { oncewardtest.Pgx(t, url, store.Config{}) }
	}
	for _, c := range []struct {
		name, want string
		test       func(testing.TB)
	}{
		{"no URL", "URL is empty", onPgx("")},
		{"a malformed URL", "must be a URL", onPgx("postgres://me:hunter2@127.0.0.1:port/db")},
		{"another kind of URL", "must be a URL", onPgx("mysql://me:hunter2@127.0.0.1:1/db")},
		{"a schema on SQLite", "SQLite has no schemas", func(t testing.TB) { oncewardtest.SQLite(t, store.Config{Schema: "s"}) }},
		{"no database", "is nil", func(t testing.TB) { oncewardtest.Enqueued[pgx.Tx](t, nil) }},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := failure(c.test)
			assert.Contains(t, got, c.want)
			assert.NotContains(t, got, "hunter2")
		})
	}
}

func TestTheKitBringsNoAssertionLibrary(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	assert.NotContains(t, string(out), "testify")
}
