package torture

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/servers"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/test/torture/books"
)

// rig is three replicas of a service, and their servers.
type rig struct {
	name            string
	db, redis, amqp string
	replicas        [3]*replica

	servers    map[servers.Name]*servers.Server // nil if they are shared, and so must be left alone
	restarting [2]sync.Mutex                    // PostgreSQL, RabbitMQ
}

// replica reaches each server through a proxy of its own.
type replica struct {
	*proctest.Process
	db, redis, amqp *faultproxy.Proxy
	troubled        sync.Mutex // one fault at a time
}

func newRig(t *testing.T, program, db, redis, amqpURL string) *rig {
	r := &rig{name: testenv.Name(t), db: db, redis: redis, amqp: amqpURL}
	_, err := r.connect(t).Exec(t.Context(), books.Schema)
	require.NoError(t, err)

	// The witness gets a copy of each entry, and nobody reads it until the end.
	channel := r.channel(t)
	require.NoError(t, channel.ExchangeDeclare(r.name, "topic", true, false, false, false, nil))
	_, err = channel.QueueDeclare(r.witness(), true, false, false, false, nil)
	require.NoError(t, err)
	require.NoError(t, channel.QueueBind(r.witness(), books.TopicEntry, r.name, false, nil))

	for i := range r.replicas {
		p := &replica{db: faultproxy.New(t, db), redis: faultproxy.New(t, redis), amqp: faultproxy.New(t, amqpURL)}
		p.Process = proctest.Start(t, proctest.Config{Package: program, Args: []string{
			"-addr", "{addr}", "-name", r.name, "-db", p.db.URL() + "&pool_max_conns=12", "-redis", p.redis.URL(), "-amqp", p.amqp.URL(),
		}})
		r.replicas[i] = p
	}
	return r
}

// keepLogs writes every process's output to t.ArtifactDir.
func (r *rig) keepLogs(t *testing.T) {
	logs := map[string]string{}
	for name, server := range r.servers {
		logs[string(name)] = server.Output()
	}
	for i, p := range r.replicas {
		logs[fmt.Sprint("replica-", i)] = p.Output()
	}
	for name, text := range logs {
		require.NoError(t, os.WriteFile(filepath.Join(t.ArtifactDir(), name+".log"), []byte(text), 0o600))
	}
}

func (r *rig) witness() string { return r.name + ".witness" }

func (r *rig) connect(t *testing.T) *pgx.Conn {
	conn, err := pgx.Connect(t.Context(), r.db)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func (r *rig) channel(t *testing.T) *amqp.Channel {
	conn, err := amqp.Dial(r.amqp)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	channel, err := conn.Channel()
	require.NoError(t, err)
	return channel
}
