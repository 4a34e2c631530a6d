package torture

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward/internal/testkit/servers"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

var (
	seed     = flag.Uint64("seed", 1, "chooses the requests and the faults")
	requests = flag.Int("requests", 2000, "distinct requests to send")
	faults   = flag.Int("faults", len(everyFault), "faults to cause")

	nuisances = flag.Int("nuisances", 4, "episodes of poison, hanging work, slow work and full pools; 7 make one of each")
	patience  = flag.Duration("patience", time.Minute, "how long healthy work may stand still, with no other fault, before a nuisance is ended")
)

func TestTheLedgerKeepsEveryRuleUnderFaults(t *testing.T) {
	testenv.Postgres(t) // a run with no servers stays quick, even where they are installed
	private := map[servers.Name]*servers.Server{}
	for _, name := range []servers.Name{servers.Postgres, servers.Redis, servers.RabbitMQ} {
		private[name] = servers.New(t, name)
	}
	r := newRig(t, "./ledger", private[servers.Postgres].URL(), private[servers.Redis].URL(), private[servers.RabbitMQ].URL())
	r.servers = private
	defer r.keepLogs(t)

	random, began := rand.New(rand.NewPCG(*seed, 0)), time.Now()
	load := newLoad(random, *requests)
	pest := newPest(t, r)
	awaitEpisodes := pest.start(load, dealNuisances(*seed, *nuisances))
	caused := r.run(t, load, schedule(random, everyFault, *faults))
	episodes := awaitEpisodes()
	found := r.settle(t, load, func(f *findings) bool { return len(f.violations) == 0 })
	found.checkIsolation(episodes, pest.setAside(t))

	total := 0
	for _, n := range caused {
		total += n
	}
	t.Logf("seed %d: %d requests in %d tries, and %d faults %v, in %v", *seed, *requests, load.tries.Load(), total, caused, time.Since(began).Round(time.Second))
	t.Log(found.tally)
	var pause time.Duration
	for _, e := range episodes {
		pause = max(pause, e.pause)
	}
	t.Logf("the longest pause of healthy work, other faults included: %v", pause.Round(pollInterval))
	assert.Empty(t, found.broken())
	// A trap for a lost reply can miss, and no other fault can.
	assert.GreaterOrEqual(t, total+int(r.excusedMisses.Load()), *faults-max(2, *faults/13))
}

func TestTheCheckerCatchesANaiveLedgerBreakingEachRule(t *testing.T) {
	r := newRig(t, "./naive", testenv.Database(t), testenv.Redis(t), testenv.AMQP(t))
	random := rand.New(rand.NewPCG(*seed, 0))
	load := newLoad(random, 1000)
	r.run(t, load, schedule(random, []fault{kill}, 6))
	found := r.settle(t, load, func(f *findings) bool { return len(f.violations) == len(rules) })
	for _, rule := range rules {
		assert.NotEmpty(t, found.violations[rule], rule)
	}
	t.Log(found.broken())
}
