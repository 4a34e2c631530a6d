package servers_test

import (
	"net"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/servers"
)

func requireDown(t *testing.T, s *servers.Server) {
	t.Helper()
	u, err := url.Parse(s.URL())
	require.NoError(t, err)
	_, err = net.Dial("tcp", u.Host)
	require.Error(t, err)
}

func TestPostgresKeepsCommitsThroughARestartAndACrash(t *testing.T) {
	t.Parallel()
	ctx, s := t.Context(), servers.New(t, servers.Postgres)
	query := func(sql string) (result string) {
		conn, err := pgx.Connect(ctx, s.URL())
		require.NoError(t, err)
		// Left open: a shutdown must not wait for clients.
		t.Cleanup(func() { conn.Close(ctx) })
		results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
		require.NoError(t, err)
		return string(results[len(results)-1].Rows[0][0])
	}
	assert.Equal(t, "on", query("SHOW fsync"))
	assert.Equal(t, "UTF8", query("SHOW server_encoding"))
	dir := filepath.Dir(query("SHOW data_directory"))

	// Only crash recovery empties an unlogged table, which tells the two apart.
	const counts = "SELECT (SELECT count(*) FROM logged) || ' ' || (SELECT count(*) FROM volatile)"
	query("CREATE TABLE logged AS SELECT 1; CREATE UNLOGGED TABLE volatile AS SELECT 1; " + counts)
	require.NoError(t, s.Restart(ctx))
	assert.Equal(t, "1 1", query(counts))

	s.Crash()
	requireDown(t, s)
	require.NoError(t, s.Restart(ctx))
	assert.Equal(t, "1 0", query(counts))

	require.NoError(t, s.Stop())
	requireDown(t, s)
	assert.NoDirExists(t, dir)
	require.ErrorContains(t, s.Restart(ctx), "it was stopped")
}

func TestRedisKeepsWritesThroughACrashAndARestart(t *testing.T) {
	t.Parallel()
	ctx, s := t.Context(), servers.New(t, servers.Redis)
	increment := func() int64 {
		options, err := redis.ParseURL(s.URL())
		require.NoError(t, err)
		client := redis.NewClient(options)
		defer client.Close()
		n, err := client.Incr(ctx, "n").Result()
		require.NoError(t, err)
		return n
	}
	increment()
	s.Crash()
	requireDown(t, s)
	require.NoError(t, s.Restart(ctx))
	assert.EqualValues(t, 2, increment())
	require.NoError(t, s.Restart(ctx))
	assert.EqualValues(t, 3, increment())
}

func TestRabbitMQKeepsMessagesThroughARestart(t *testing.T) {
	t.Parallel()
	ctx, s := t.Context(), servers.New(t, servers.RabbitMQ)
	channel := func() *amqp.Channel {
		conn, err := amqp.Dial(s.URL())
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		ch, err := conn.Channel()
		require.NoError(t, err)
		return ch
	}
	ch := channel()
	_, err := ch.QueueDeclare("q", true, false, false, false, nil)
	require.NoError(t, err)
	require.NoError(t, ch.Confirm(false))
	confirm, err := ch.PublishWithDeferredConfirm("", "q", true, false, amqp.Publishing{DeliveryMode: amqp.Persistent, Body: []byte("kept")})
	require.NoError(t, err)
	require.True(t, confirm.Wait())

	require.NoError(t, s.Restart(ctx))
	assert.True(t, ch.IsClosed())
	delivery, _, err := channel().Get("q", true)
	require.NoError(t, err)
	assert.Equal(t, "kept", string(delivery.Body))

	s.Crash()
	requireDown(t, s)
}

func TestStartNamesWhatIsWrong(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	_, err := servers.Start(t.Context(), servers.Redis)
	require.ErrorIs(t, err, servers.ErrNotInstalled)
	require.ErrorContains(t, err, "apt-get install redis-server")

	_, err = servers.Start(t.Context(), "Oracle")
	require.ErrorContains(t, err, `"Oracle" is not a server`)
}
