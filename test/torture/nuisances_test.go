package torture

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
	"github.com/onceward/onceward/test/torture/books"
	"github.com/onceward/onceward/test/torture/chores"
)

// nuisance is trouble that comes from the service's own code. Its cause returns
// once healthy work has got past it, or never will.
type nuisance struct {
	name  string
	cause func(context.Context, *pest, *episode)
}

// dealNuisances returns n in a fixed order. The first four are one of each sort,
// and the seed chooses the path of that poison.
func dealNuisances(seed uint64, n int) (dealt []nuisance) {
	paths := []chores.Path{chores.Saga, chores.Broker, chores.Relay}
	deck := []nuisance{
		poison(paths[seed%3]), {"hanging", hanging}, slow(chores.Relay, backlogMessages), {chores.FullPool, fullPool},
		poison(paths[(seed+1)%3]), slow(chores.Saga, slowSagas), poison(paths[(seed+2)%3]),
	}
	return slices.Repeat(deck, n/len(deck)+1)[:n]
}

const (
	// Each backlog is more than three replicas run at once. The slow ones would
	// also outlast the default patience.
	backlogMessages = 4000
	hangingSagas    = 300
	slowSagas       = 2000

	// Healthy messages have enough keys to meet every relay.
	healthyMessages = 24
	healthySagas    = 6
)

func (e *episode) chores(path chores.Path, class chores.Class, n int) []chores.Chore {
	all := make([]chores.Chore, n)
	for i := range all {
		all[i] = chores.Chore{Episode: e.name, Path: path, Class: class, N: i}
	}
	return all
}

func (e *episode) healthyOnEachPath() []chores.Chore {
	return slices.Concat(e.chores(chores.Relay, chores.Healthy, healthyMessages),
		e.chores(chores.Broker, chores.Healthy, healthyMessages), e.chores(chores.Saga, chores.Healthy, healthySagas))
}

func hanging(ctx context.Context, p *pest, e *episode) {
	p.send(ctx, append(e.chores(chores.Relay, chores.Hanging, backlogMessages), e.chores(chores.Saga, chores.Hanging, hangingSagas)...))
	p.takeHold(ctx, e, e.name, 2)
	p.probe(ctx, e, append(e.healthyOnEachPath(), e.chores(chores.Relay, chores.Sibling, 2)...))
}

func slow(path chores.Path, backlog int) nuisance {
	return nuisance{"slow-" + string(path), func(ctx context.Context, p *pest, e *episode) {
		p.send(ctx, e.chores(path, chores.Slow, backlog))
		p.takeHold(ctx, e, e.name, 1)
		p.probe(ctx, e, e.healthyOnEachPath())
	}}
}

// fullPool fills the pool of every replica, or the others would do its work.
func fullPool(ctx context.Context, p *pest, e *episode) {
	p.board.Set(chores.Held, chores.FullPool)
	defer p.board.Erase(chores.Held, chores.FullPool)
	p.takeHold(ctx, e, chores.FullPool, len(p.replicas))
	p.probe(ctx, e, append(e.chores(chores.Relay, chores.Light, healthyMessages), e.chores(chores.Saga, chores.Light, healthySagas)...))
}

// poison sends a chore that kills its process, in the middle of healthy ones of
// its own topic or kind.
func poison(path chores.Path) nuisance {
	return nuisance{"poison-" + string(path), func(ctx context.Context, p *pest, e *episode) {
		all := e.chores(path, chores.Healthy, healthyMessages)
		middle := len(all) / 2
		all[middle].Poison, e.poison = true, asideOn(path, all[middle].Name())
		before := p.board.Count(chores.Died, "*")
		p.send(ctx, all)
		sent := time.Now()
		neighbours := slices.Delete(all, middle, middle+1)
		p.await(ctx, func() (int, bool) {
			e.deaths = p.board.Count(chores.Died, "*") - before
			done := p.look(e, neighbours, sent)
			aside, _ := setAsideInSQL(ctx, p.store) // after an outage it is asked again
			return done + e.deaths, e.deaths > mostDeaths || len(e.starved) == 0 && slices.Contains(aside, e.poison)
		})
	}}
}

// pest causes the nuisances, one at a time, through a pool of its own.
type pest struct {
	*rig
	t      *testing.T
	store  *store.DB[pgx.Tx]
	chores *chores.Chores
}

func newPest(t *testing.T, r *rig) *pest {
	pool, err := pgxpool.New(t.Context(), r.db)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	db := books.Must(pgxstore.New(pool, store.Config{}))
	return &pest{rig: r, t: t, store: db, chores: chores.Define(db, books.Must(saga.NewWorker(db, saga.WorkerConfig{})), r.board)}
}

// start spreads the nuisances over the load, which does not wait for them.
func (p *pest) start(l *load, dealt []nuisance) (wait func() []episode) {
	ctx, cancel := context.WithTimeout(p.t.Context(), longestRun)
	episodes, done := make([]episode, len(dealt)), make(chan struct{})
	stopReviving := p.revive(p.t)
	go func() {
		defer close(done)
		for i, n := range dealt {
			for ctx.Err() == nil && int(l.begun.Load()) <= i*len(l.sends)/len(dealt) {
				time.Sleep(pollInterval)
			}
			e, began := &episodes[i], time.Now()
			e.name = fmt.Sprint(n.name, "-", i)
			p.nuisanceEdges.Add(1)
			p.board.Set(chores.Held, e.name)
			n.cause(ctx, p, e)
			p.board.Erase(chores.Held, e.name)
			p.nuisanceEdges.Add(1)
			e.took = time.Since(began)
			p.t.Log(e)
		}
	}()
	p.t.Cleanup(func() {
		cancel()
		<-done
		stopReviving()
	})
	return func() []episode {
		<-done
		return episodes
	}
}

// takeHold waits for trouble to begin in so many places, and to outlast the leases.
func (p *pest) takeHold(ctx context.Context, e *episode, name string, places int) {
	p.await(ctx, func() (int, bool) {
		n := p.board.Count(chores.Began, name+".*")
		e.neverBegan = n < places
		return n, n >= places
	})
	time.Sleep(pastTheLease)
}

// probe sends healthy chores, and waits for them.
func (p *pest) probe(ctx context.Context, e *episode, healthy []chores.Chore) {
	p.send(ctx, healthy)
	sent := time.Now()
	p.await(ctx, func() (int, bool) { return p.look(e, healthy, sent), len(e.starved) == 0 })
}

// look notes which healthy chores still wait, and returns how many are done.
func (p *pest) look(e *episode, healthy []chores.Chore, sent time.Time) int {
	e.starved = nil
	for _, c := range healthy {
		if !p.board.Has(chores.Done, c.Name()) {
			e.starved, e.pause = append(e.starved, c.Name()), time.Since(sent)
		}
	}
	return len(healthy) - len(e.starved)
}

const pollInterval = 100 * time.Millisecond

// await polls until ready. It gives up only when its patience has passed with no
// progress and no other fault, so that neither a fault nor a slow machine ends it.
func (p *pest) await(ctx context.Context, ready func() (progress int, ok bool)) {
	for best, since := 0, time.Now(); ; time.Sleep(pollInterval) {
		progress, ok := ready()
		if progress > best || p.faultsUnderWay.Load() > 0 {
			best, since = max(best, progress), time.Now()
		}
		if ok || ctx.Err() != nil || time.Since(since) > *patience {
			return
		}
	}
}

// send commits chores once, through any outage.
func (p *pest) send(ctx context.Context, all []chores.Chore) {
	var err error
	p.await(ctx, func() (int, bool) {
		err = p.store.InTx(ctx, func(ctx context.Context, tx pgx.Tx) error {
			tag, err := tx.Exec(ctx, `INSERT INTO chores_sent VALUES ($1) ON CONFLICT DO NOTHING`, all[0].Name())
			if err != nil || tag.RowsAffected() == 0 {
				return err
			}
			return p.chores.Send(ctx, tx, all)
		})
		return 0, err == nil
	})
	if err != nil {
		p.t.Errorf("send %s: %v", all[0].Name(), err)
	}
}
