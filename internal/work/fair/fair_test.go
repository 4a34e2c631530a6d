package fair_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/work/fair"
)

func TestClassesThatHangInTurnEachLeaveRoom(t *testing.T) {
	for size, want := range map[int][]int{
		1: {1}, 2: {1, 1}, 4: {3, 1}, 16: {14, 1, 1}, 512: {448, 32, 16, 8, 4, 2, 1, 1},
	} {
		var got []int
		for used := 0; used < size; {
			took := fair.Room(size, used, 0)
			used, got = used+took, append(got, took)
			assert.Zero(t, fair.Room(size, used, took), "it took all that it may, of %d", size)
		}
		assert.Equal(t, want, got)
	}
}

func fill(g *fair.Gate, class string) (leaves []func()) {
	for leave := g.TryEnter(class); leave != nil; leave = g.TryEnter(class) {
		leaves = append(leaves, leave)
	}
	return leaves
}

func TestGate(t *testing.T) {
	for name, test := range map[string]func(*testing.T, *fair.Gate){
		"a place is kept for the next class": func(t *testing.T, g *fair.Gate) {
			assert.Len(t, fill(g, "a"), 3)
			assert.Len(t, fill(g, "b"), 1)
		},
		"a trusting gate keeps one only after a second class has come": func(t *testing.T, g *fair.Gate) {
			g.Trusting = true
			leaves := fill(g, "a")
			assert.Len(t, leaves, 4)
			assert.Nil(t, g.TryEnter("b"))
			for _, leave := range leaves {
				leave()
				leave()
			}
			assert.Len(t, fill(g, "a"), 3)
		},
		"a waiter that gives up keeps no place": func(t *testing.T, g *fair.Gate) {
			leaves := fill(g, "a")
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := g.Enter(ctx, "a")
			require.ErrorIs(t, err, context.DeadlineExceeded)
			leaves[0]()
			assert.Len(t, fill(g, "a"), 1)
		},
		"classes share one place by time, and not by turns": func(t *testing.T, g *fair.Gate) {
			g.Resize(1)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			served := make(chan string, 10_000)
			for class, takes := range map[string]time.Duration{"slow": time.Second, "quick": 10 * time.Millisecond} {
				for range 3 {
					go func() {
						for ctx.Err() == nil {
							if leave, err := g.Enter(ctx, class); err == nil {
								served <- class
								time.Sleep(takes)
								leave()
							}
						}
					}()
				}
			}
			time.Sleep(time.Minute)
			counts := map[string]int{}
			for len(served) > 0 {
				counts[<-served]++
			}
			assert.InDelta(t, 10, counts["slow"], 1)
			assert.InDelta(t, 1000, counts["quick"], 101)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var g fair.Gate
				g.Resize(4)
				test(t, &g)
			})
		})
	}
}
