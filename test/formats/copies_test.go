package formats

import (
	"database/sql"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

const postgresFile, sqliteFile, redisFile = "postgres.sql", "sqlite.sqlite", "redis.txt"

// notSQL matches a dump's comments, blank lines and commands for psql.
var notSQL = regexp.MustCompile(`(?m)^(--.*|\\.*)?\n`)

func savePostgres(t *testing.T, folder string, db *testdb.DB) {
	t.Helper()
	dump := exec.CommandContext(t.Context(), testenv.Binary(t, "pg_dump", "postgresql-client"), "--no-owner", "--rows-per-insert=2000", db.URL)
	dump.Stderr = t.Output()
	require.NoError(t, os.WriteFile(filepath.Join(folder, postgresFile), notSQL.ReplaceAll(must(dump.Output()), nil), 0o644))
}

func loadPostgres(t *testing.T, folder string) (url string) {
	t.Helper()
	url = testenv.Database(t)
	conn := must(pgx.Connect(t.Context(), url))
	_, err := conn.Exec(t.Context(), string(must(os.ReadFile(filepath.Join(folder, postgresFile)))))
	require.NoError(t, err)
	require.NoError(t, conn.Close(t.Context()))
	return url
}

func saveSQLite(t *testing.T, folder string, db *testdb.DB) {
	t.Helper()
	pool := must(sql.Open("sqlite", db.URL))
	defer pool.Close()
	_, err := pool.ExecContext(t.Context(), `VACUUM INTO ?`, filepath.Join(folder, sqliteFile))
	require.NoError(t, err)
}

func loadSQLite(t *testing.T, folder string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), sqliteFile)
	require.NoError(t, os.WriteFile(path, must(os.ReadFile(filepath.Join(folder, sqliteFile))), 0o600))
	return path
}

// saveRedis writes the commands that make the keys again, a line for each, since
// what DUMP returns is tied to a version of Redis.
func saveRedis(t *testing.T, folder string, client *redis.Client, prefix string) {
	t.Helper()
	ctx := t.Context()
	var out strings.Builder
	for _, key := range slices.Sorted(slices.Values(must(client.Keys(ctx, prefix+"*").Result()))) {
		line := func(command string, args ...string) {
			fmt.Fprintf(&out, "%s\t%q", command, strings.TrimPrefix(key, prefix))
			for _, arg := range args {
				fmt.Fprintf(&out, "\t%q", arg)
			}
			out.WriteByte('\n')
		}
		switch kind := must(client.Type(ctx, key).Result()); kind {
		case "string":
			line("SET", must(client.Get(ctx, key).Result()))
		case "set":
			line("SADD", must(client.SMembers(ctx, key).Result())...)
		case "zset":
			for _, z := range must(client.ZRangeWithScores(ctx, key, 0, -1).Result()) {
				line("ZADD", strconv.FormatFloat(z.Score, 'f', -1, 64), z.Member.(string))
			}
		case "hash":
			fields := must(client.HGetAll(ctx, key).Result())
			for _, name := range slices.Sorted(maps.Keys(fields)) {
				line("HSET", name, fields[name])
			}
		default:
			require.FailNow(t, "cannot save a "+kind)
		}
	}
	require.NoError(t, os.WriteFile(filepath.Join(folder, redisFile), []byte(out.String()), 0o644))
}

func loadRedis(t *testing.T, folder string, client *redis.Client, prefix string) {
	t.Helper()
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(folder, redisFile))))) {
		words := strings.Split(strings.TrimSpace(line), "\t")
		command := []any{words[0], prefix + must(strconv.Unquote(words[1]))}
		for _, word := range words[2:] {
			command = append(command, must(strconv.Unquote(word)))
		}
		require.NoError(t, client.Do(t.Context(), command...).Err())
	}
}
