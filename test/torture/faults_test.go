package torture

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/servers"
	"github.com/onceward/onceward/test/torture/books"
)

// fault is one kind of trouble. Its cause returns once the trouble is over.
type fault struct {
	name  string
	lock  func(*rig) *sync.Mutex // of what it troubles; nil for the replica
	cause func(context.Context, *rig, blow) error
}

// blow is a fault, and the choices that the seed made for it.
type blow struct {
	fault
	victim *replica
	choice int
}

// pastTheLease is longer than any of the ledger's leases.
const pastTheLease = 3 * time.Second

func (b blow) proxy() *faultproxy.Proxy {
	return []*faultproxy.Proxy{b.victim.db, b.victim.db, b.victim.amqp, b.victim.redis}[b.choice/3%4]
}

var kill = fault{name: "SIGKILL", cause: func(_ context.Context, r *rig, b blow) error { return r.restart(b.victim) }}

var everyFault = []fault{
	kill,
	{name: "SIGSTOP", cause: func(_ context.Context, _ *rig, b blow) error {
		b.victim.Pause()
		time.Sleep(pastTheLease)
		b.victim.Resume()
		return nil
	}},
	crash(servers.Postgres, 0),
	crash(servers.RabbitMQ, 1),
	{name: "Redis flush", cause: func(ctx context.Context, r *rig, _ blow) error {
		options, err := redis.ParseURL(r.servers[servers.Redis].URL())
		if err != nil {
			return err
		}
		client := redis.NewClient(options)
		return errors.Join(client.FlushAll(ctx).Err(), client.Close())
	}},
	{name: "cut", cause: func(_ context.Context, _ *rig, b blow) error {
		b.proxy().Cut()
		return nil
	}},
	{name: "silence", cause: func(_ context.Context, _ *rig, b blow) error {
		b.proxy().Silence()
		time.Sleep(pastTheLease)
		if b.choice/12%2 == 0 {
			b.proxy().Cut() // or else what was sent meanwhile arrives late
		}
		b.proxy().Restore()
		return nil
	}},
	{name: "lost COMMIT reply", cause: func(ctx context.Context, _ *rig, b blow) error {
		return sprung(ctx, b.victim.db.LoseCommitReply())
	}},
	{name: "lost confirm", cause: func(ctx context.Context, _ *rig, b blow) error {
		return sprung(ctx, b.victim.amqp.LoseReply([]byte(books.TopicEntry+"\x01"))) // as in a mandatory publish
	}},
}

// crash ends a server with no warning, and starts it again.
func crash(name servers.Name, lock int) fault {
	return fault{
		name: string(name) + " restart",
		lock: func(r *rig) *sync.Mutex { return &r.restarting[lock] },
		cause: func(ctx context.Context, r *rig, _ blow) error {
			r.servers[name].Crash()
			return r.servers[name].Restart(ctx)
		},
	}
}

var errMissed = errors.New("the trap was not sprung in time")

// sprung waits for a trap. One that is missed stays set, but is not counted.
func sprung(ctx context.Context, trap <-chan struct{}) error {
	select {
	case <-trap:
		return nil
	case <-time.After(5 * time.Second):
	case <-ctx.Done():
	}
	return errMissed
}

// schedule deals n blows from shuffled decks of the kinds, so that each has its share.
func schedule(random *rand.Rand, kinds []fault, n int) (blows []blow) {
	for len(blows) < n {
		for _, i := range random.Perm(len(kinds)) {
			blows = append(blows, blow{fault: kinds[i], choice: random.IntN(24)})
		}
	}
	return blows[:n]
}

// longestRun leaves time to check the rules before the long form's time-out.
const longestRun = 13 * time.Minute

// run sends the load, and deals the blows at even intervals in it. Faults with
// different victims overlap. The load waits for a victim to recover from the
// fault before, so that every fault meets requests in flight.
func (r *rig) run(t *testing.T, l *load, blows []blow) (caused map[string]int) {
	ctx, cancel := context.WithTimeout(t.Context(), longestRun)
	defer cancel()
	var mu sync.Mutex
	var troubles sync.WaitGroup
	caused = map[string]int{}

	send, wait := l.start(ctx, r)
	share := len(l.sends) / (len(blows) + 1)
	for i, b := range blows {
		b.victim = r.replicas[b.choice%3]
		lock := &b.victim.troubled
		if b.lock != nil {
			lock = b.lock(r)
		}
		lock.Lock()
		send((i + 1) * share)
		troubles.Go(func() {
			defer lock.Unlock()
			r.faultsUnderWay.Add(1)
			defer r.faultsUnderWay.Add(-1)
			edges := r.nuisanceEdges.Load()
			if err := b.cause(ctx, r, b); errors.Is(err, errMissed) {
				if edges%2 == 1 || edges != r.nuisanceEdges.Load() {
					r.excusedMisses.Add(1)
				}
			} else if assert.NoError(t, err, b.name) {
				mu.Lock()
				defer mu.Unlock()
				caused[b.name]++
			}
		})
		send((i+1)*share + share/2)
	}
	send(len(l.sends))
	troubles.Wait()
	wait()
	assert.NoError(t, ctx.Err(), "some requests were never answered")
	return caused
}
