package torture

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/servers"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/test/torture/books"
	"github.com/onceward/onceward/test/torture/chores"
)

// rig is three replicas of a service, and their servers.
type rig struct {
	name            string
	db, redis, amqp string
	replicas        [3]*replica
	board           chores.Board

	servers    map[servers.Name]*servers.Server // nil if they are shared, and so must be left alone
	restarting [2]sync.Mutex                    // PostgreSQL, RabbitMQ

	faultsUnderWay atomic.Int64
	nuisanceEdges  atomic.Int64 // starts and ends, so it is odd during one
	excusedMisses  atomic.Int64 // traps that a nuisance may have kept traffic from
}

// replica reaches each server through a proxy of its own.
type replica struct {
	*proctest.Process
	db, redis, amqp *faultproxy.Proxy
	troubled        sync.Mutex // one fault at a time
	starting        sync.Mutex
}

func newRig(t *testing.T, program, db, redis, amqpURL string) *rig {
	r := &rig{name: testenv.Name(t), db: db, redis: redis, amqp: amqpURL, board: chores.Board(t.TempDir())}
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
			"-board", string(r.board),
		}})
		r.replicas[i] = p
	}
	return r
}

// restart kills a replica and starts another, which may meet poison before it is ready.
func (r *rig) restart(p *replica) error {
	p.starting.Lock()
	defer p.starting.Unlock()
	if err := p.Restart(); err != nil && !r.poisoned(p) {
		return err
	}
	return nil
}

// poisoned reports whether a replica is dead, and of poison.
func (r *rig) poisoned(p *replica) bool {
	pid := p.PID()
	return r.board.Has(chores.Died, strconv.Itoa(pid)) && syscall.Kill(pid, 0) != nil
}

// revive restarts the replicas that die of poison, as a supervisor would.
func (r *rig) revive(t *testing.T) (stop func()) {
	var stopped atomic.Bool
	var watching sync.WaitGroup
	for _, p := range r.replicas {
		watching.Go(func() {
			for ; !stopped.Load(); time.Sleep(pollInterval) {
				if r.poisoned(p) && !assert.NoError(t, r.restart(p)) {
					return
				}
			}
		})
	}
	return func() {
		stopped.Store(true)
		watching.Wait()
	}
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
