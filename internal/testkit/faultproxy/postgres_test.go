package faultproxy_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func connect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func oneByOne(ctx context.Context, conn *pgx.Conn, statements ...string) error {
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

func pipelined(ctx context.Context, conn *pgx.Conn, statements ...string) error {
	var batch pgx.Batch
	for _, sql := range statements {
		batch.Queue(sql)
	}
	return conn.SendBatch(ctx, &batch).Close()
}

func TestLoseCommitReplyHidesOnlyACommitThatWrote(t *testing.T) {
	for name, run := range map[string]func(context.Context, *pgx.Conn, ...string) error{
		"one statement at a time": oneByOne, "prepared and pipelined": pipelined,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, table := t.Context(), testenv.Name(t)
			direct := connect(t, testenv.Postgres(t))
			require.NoError(t, oneByOne(ctx, direct, "CREATE TABLE "+table+" (n int)"))
			defer func() { assert.NoError(t, oneByOne(ctx, direct, "DROP TABLE "+table)) }()
			proxy := faultproxy.New(t, testenv.Postgres(t))
			conn := connect(t, proxy.URL())
			insert := "INSERT INTO " + table + " VALUES (1)"
			write := []string{"begin", insert, "savepoint s", "rollback to s", "commit"}
			require.NoError(t, run(ctx, conn, write...))

			fired := proxy.LoseCommitReply()
			for _, harmless := range [][]string{
				{"begin", insert, "rollback"},
				{"begin", "SELECT repeat('x', 200000)", "commit"},
				{"begin", "DELETE FROM " + table + " WHERE false", "commit"},
			} {
				require.NoError(t, run(ctx, conn, harmless...), harmless)
			}
			require.False(t, hasFired(fired))

			require.Error(t, run(ctx, conn, write...))
			require.True(t, hasFired(fired))
			var rows int
			require.NoError(t, direct.QueryRow(ctx, "SELECT count(*) FROM "+table).Scan(&rows))
			assert.Equal(t, 2, rows, "the commit took effect")

			require.NoError(t, run(ctx, connect(t, proxy.URL()), write...), "only one reply is lost")
		})
	}
}
