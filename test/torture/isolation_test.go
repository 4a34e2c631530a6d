package torture

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/dedup/redisstore"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/test/torture/books"
	"github.com/onceward/onceward/test/torture/chores"
)

const (
	// Work that is sent once a nuisance has taken hold finishes before the rig ends it.
	keepsMoving  rule = "healthy work keeps moving"
	neverParked  rule = "healthy work is never parked or stuck"
	poisonParked rule = "poison ends up parked or stuck"
)

// isolationRules mean nothing for the naive ledger, which has no relay, worker or dead letters.
var isolationRules = []rule{keepsMoving, neverParked, poisonParked}

// mostDeaths is three times what poison should cause, since other faults can
// lose the count of a crash.
const mostDeaths = 15

// episode is what came of one nuisance.
type episode struct {
	name       string
	neverBegan bool
	starved    []string // the healthy chores that had not finished when it ended

	poison string // where it should be set aside, as from asideOn
	deaths int

	took, pause time.Duration // pause is the longest that a healthy chore waited
}

func (e episode) String() string {
	return fmt.Sprintf("%s: %v long, %d deaths, healthy work waited up to %v, and %d starved",
		e.name, e.took.Round(pollInterval), e.deaths, e.pause.Round(pollInterval), len(e.starved))
}

func (f *findings) checkIsolation(episodes []episode, setAside []string) {
	poisons := map[string]bool{}
	for _, e := range episodes {
		f.require(!e.neverBegan, keepsMoving, "%s never took hold", e.name)
		f.require(len(e.starved) == 0, keepsMoving, "%s held back %d, such as %v", e.name, len(e.starved), e.starved[:min(len(e.starved), 1)])
		if e.poison != "" {
			poisons[e.poison] = true
			parked := slices.Contains(setAside, e.poison)
			f.require(parked && e.deaths > 0 && e.deaths <= mostDeaths, poisonParked, "%s killed %d processes, set aside: %t", e.name, e.deaths, parked)
		}
	}
	for _, name := range setAside {
		f.require(poisons[name], neverParked, "%s", name)
	}
}

// asideOn names a message or a saga together with the list that holds it.
func asideOn(path chores.Path, name string) string {
	return map[chores.Path]string{chores.Relay: "outbox", chores.Broker: "dedup", chores.Saga: "stuck"}[path] + ": " + name
}

// firstPage is enough: what does not fit has broken the rule already.
var firstPage = onceward.Page{Limit: 1000}

// setAsideInSQL lists the dead letters and the stuck sagas, through the public API.
func setAsideInSQL(ctx context.Context, db *store.DB[pgx.Tx]) (names []string, err error) {
	unsent, _, outboxErr := outbox.NewDeadLetters(db).List(ctx, firstPage)
	for _, letter := range unsent {
		names = append(names, asideOn(chores.Relay, letter.Message.ID))
	}
	unapplied, _, dedupErr := dedup.NewDeadLetters(db).List(ctx, "", firstPage)
	for _, letter := range unapplied {
		names = append(names, asideOn(chores.Broker, letter.Message.ID))
	}
	stuck, _, sagaErr := saga.NewInstances(db).List(ctx, saga.Filter{Status: saga.StatusStuck}, firstPage)
	for _, instance := range stuck {
		names = append(names, asideOn(chores.Saga, instance.Key))
	}
	return names, errors.Join(outboxErr, dedupErr, sagaErr)
}

// setAside adds the dead letters in Redis and RabbitMQ to those in PostgreSQL.
func (p *pest) setAside(t *testing.T) (names []string) {
	var err error
	p.await(t.Context(), func() (int, bool) { // the pool may hold connections from before a restart
		names, err = setAsideInSQL(t.Context(), p.store)
		return 0, err == nil
	})
	require.NoError(t, err)

	client := redis.NewClient(books.Must(redis.ParseURL(p.redis)))
	defer client.Close()
	letters, _, err := books.Must(redisstore.New(client, redisstore.Config{Prefix: p.name + ":marks:"})).DeadLetters().List(t.Context(), "", firstPage)
	require.NoError(t, err)

	broker := books.Must(rabbitmq.New(p.amqp, rabbitmq.Config{Exchange: p.name}))
	defer broker.Close()
	for _, queue := range []string{"statements", "reservations", "approvals", "endings", "chores"} {
		dead, err := books.Must(rabbitmq.NewQueue(broker, p.name+"."+queue, rabbitmq.QueueConfig{})).DeadLetters(t.Context(), 0)
		require.NoError(t, err)
		letters = append(letters, dead...)
	}
	for _, letter := range letters {
		names = append(names, letter.Group+": "+letter.Message.ID)
	}
	return names
}

func TestTheCheckerCatchesEachBreachOfIsolation(t *testing.T) {
	poison := asideOn(chores.Relay, "poison")
	for _, tt := range []struct {
		name     string
		episode  episode
		setAside []string
		want     []rule
	}{
		{"a long pause breaks no rule", episode{pause: time.Hour}, nil, nil},
		{"parked poison breaks no rule", episode{poison: poison, deaths: 5}, []string{poison}, nil},
		{"work outwaits a nuisance", episode{starved: []string{"healthy"}}, nil, []rule{keepsMoving}},
		{"a nuisance never runs", episode{neverBegan: true}, nil, []rule{keepsMoving}},
		{"a neighbour is parked too", episode{poison: poison, deaths: 5}, []string{poison, asideOn(chores.Relay, "healthy")}, []rule{neverParked}},
		{"a saga is stuck", episode{}, []string{asideOn(chores.Saga, "healthy")}, []rule{neverParked}},
		{"poison is dropped", episode{poison: poison, deaths: 5}, nil, []rule{poisonParked}},
		{"poison is parked untried", episode{poison: poison}, []string{poison}, []rule{poisonParked}},
		{"poison is parked too late", episode{poison: poison, deaths: mostDeaths + 1}, []string{poison}, []rule{poisonParked}},
		{"poison is in the wrong list", episode{poison: poison, deaths: 5}, []string{asideOn(chores.Broker, "poison")}, []rule{neverParked, poisonParked}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := &findings{violations: map[rule][]string{}}
			f.checkIsolation([]episode{tt.episode}, tt.setAside)
			assert.ElementsMatch(t, tt.want, slices.Collect(maps.Keys(f.violations)))
			assert.Len(t, f.broken(), len(tt.want))
		})
	}
}
