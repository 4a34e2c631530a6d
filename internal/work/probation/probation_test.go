package probation_test

import (
	"context"
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/internal/work/probation"
)

// process is the notes as one process sees them. test/crashes has real ones.
type process struct {
	mu     sync.Mutex
	counts map[string]int
	kept   map[string]int // the counts as it died
}

func (p *process) Note(_ context.Context, id string, n int) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.counts[id]
	p.counts[id] = max(before, n)
	return before, nil
}

func (p *process) Clear(_ context.Context, id string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.counts, id)
	return nil
}

// work takes a time, and then returns or kills its process.
type work struct {
	takes time.Duration
	kills bool
}

// live tries all the work as suspects, and removes what ends before a crash.
func live(t *testing.T, counts map[string]int, pending map[string]work) (after map[string]int, guilty []string) {
	p := &process{counts: counts}
	court := probation.Court{Turns: new(probation.Turns), Notes: p}
	ctx, die := context.WithCancel(t.Context())
	defer die()
	var running sync.WaitGroup
	for id, w := range maps.Clone(pending) {
		running.Go(func() {
			trial, err := court.Begin(ctx, id, id)
			if err != nil {
				return
			}
			defer trial.End(ctx)
			if trial.Verdict == nil {
				loop.Sleep(ctx, w.takes)
			}
			p.mu.Lock()
			defer p.mu.Unlock()
			switch {
			case ctx.Err() != nil:
			case trial.Verdict != nil:
				guilty = append(guilty, id)
				delete(pending, id)
			case w.kills:
				p.kept = maps.Clone(p.counts)
				die()
			default:
				delete(pending, id)
			}
		})
	}
	running.Wait()
	if p.kept == nil {
		return p.counts, guilty
	}
	return p.kept, guilty
}

func TestOnlyWhatKillsIsFoundGuilty(t *testing.T) {
	neighbours := map[string]work{"quick": {takes: time.Millisecond}, "slow": {takes: 2 * time.Second}, "hanging": {takes: 30 * time.Second}}
	for name, c := range map[string]struct {
		takes time.Duration
		fresh int // new ones, one at each restart
	}{
		"at once":                   {},
		"after 20 s":                {takes: 20 * time.Second},
		"a new one at each restart": {takes: 500 * time.Millisecond, fresh: 12},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				pending, counts := maps.Clone(neighbours), map[string]int{}
				if c.fresh > 0 {
					delete(pending, "hanging") // it outlasts the quiet of its last turn
				}
				var poisons, guilty []string
				for restarts := 0; len(pending) > 0; restarts++ {
					require.LessOrEqual(t, restarts, 4*(c.fresh+1), "it is a crash loop")
					if restarts <= c.fresh {
						poisons = append(poisons, string(rune('a'+restarts)))
						pending[poisons[restarts]] = work{c.takes, true}
					}
					after, found := live(t, counts, pending)
					counts, guilty = after, append(guilty, found...)
				}
				assert.ElementsMatch(t, poisons, guilty)
			})
		})
	}
}

func TestACopyIsNotTakenForACrash(t *testing.T) {
	p := &process{counts: map[string]int{}}
	court := probation.Court{Turns: new(probation.Turns), Notes: p}
	first, err := court.Begin(t.Context(), "class", "id")
	require.NoError(t, err)
	_, err = court.Begin(t.Context(), "class", "id")
	require.ErrorContains(t, err, "has not ended")
	assert.Equal(t, 1, p.counts["id"])
	first.End(t.Context())
	_, err = court.Begin(t.Context(), "class", "id")
	require.NoError(t, err)
}
