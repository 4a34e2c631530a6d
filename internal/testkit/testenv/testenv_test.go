package testenv_test

import (
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testenv"
)

// A cached result prints nothing, so this test keeps itself out of the cache and
// every `go test ./...` names the servers that it lacks.
func TestServersHaveURLs(t *testing.T) {
	// The cache key covers directories that a test enters, and each run of the
	// go command changes this one.
	t.Chdir(os.TempDir())
	for name, url := range map[string]func(testing.TB) string{
		"PostgreSQL": testenv.Postgres, "Redis": testenv.Redis, "RabbitMQ": testenv.AMQP,
		"PgBouncer": testenv.PgBouncer, "Redis Cluster": testenv.RedisCluster,
	} {
		t.Run(name, func(t *testing.T) { assert.Contains(t, url(t), "://") })
	}
}

func goTestWithNoServers(t *testing.T, required string) (string, error) {
	t.Helper()
	cmd := exec.Command("go", "test", "-count=1", "-vet=off", "./testdata/needy")
	// Other flags could change the output. These spare a second build of every package.
	flags := slices.DeleteFunc(strings.Fields(os.Getenv("GOFLAGS")), func(flag string) bool {
		return flag != "-race" && !strings.HasPrefix(flag, "-gcflags=")
	})
	cmd.Env = append(os.Environ(), "GOFLAGS="+strings.Join(flags, " "), "ONCEWARD_TEST_REQUIRE="+required,
		"ONCEWARD_TEST_POSTGRES=", "ONCEWARD_TEST_REDIS=", "ONCEWARD_TEST_AMQP=")
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestPlainGoTestPassesAndSaysWhatItSkipped(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only on Linux does the notice reach a pipe")
	}
	out, err := goTestWithNoServers(t, "")
	require.NoError(t, err, out)
	for _, want := range []string{"ONCEWARD_TEST_POSTGRES", "ONCEWARD_TEST_REDIS", "ONCEWARD_TEST_AMQP", "apt-get install its-package"} {
		assert.Equal(t, 1, strings.Count(out, want), "mentions of %s in:\n%s", want, out)
	}
}

func TestRequireTurnsEverySkipIntoAFailure(t *testing.T) {
	out, err := goTestWithNoServers(t, "1")
	require.Error(t, err, out)
	for _, test := range []string{"Postgres", "Database", "Redis", "AMQP", "Binary"} {
		assert.Contains(t, out, "--- FAIL: Test"+test)
	}
}

func TestBinaryReturnsThePath(t *testing.T) {
	assert.FileExists(t, testenv.Binary(t, "sh", "dash"))
}

func TestNameIsAUniqueIdentifier(t *testing.T) {
	t.Run(`Ünïcode "quotes"; and much more than forty characters of it`, func(t *testing.T) {
		name := testenv.Name(t)
		assert.Regexp(t, `^[a-z][a-z0-9_]{0,39}$`, name)
		assert.NotEqual(t, name, testenv.Name(t))
	})
}

func TestDatabaseIsDroppedDespiteOpenConnections(t *testing.T) {
	ctx := t.Context()
	admin, err := pgx.Connect(ctx, testenv.Postgres(t))
	require.NoError(t, err)
	defer admin.Close(ctx)

	var name string
	var leftOpen *pgx.Conn
	require.True(t, t.Run("use", func(t *testing.T) {
		leftOpen, err = pgx.Connect(ctx, testenv.Database(t))
		require.NoError(t, err)
		require.NoError(t, leftOpen.QueryRow(ctx, "SELECT current_database()").Scan(&name))
	}))
	defer leftOpen.Close(ctx)

	var exists bool
	require.NoError(t, admin.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)", name).Scan(&exists))
	assert.False(t, exists)
}
