package fair

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Gate hands out places by [Room]. Of the classes that wait, the one that holds
// fewest goes first, and then the one that has had least time. Within a class it
// is first come, first served. The zero Gate has no places, and is safe for
// concurrent use.
type Gate struct {
	// Trusting lets a class take every place for as long as no other has ever come.
	Trusting bool

	mu         sync.Mutex
	size, used int
	classes    map[string]*class // those that hold or wait
	clock      time.Duration     // the time of the class that went last
	first      *string
	shared     bool
}

type class struct {
	name    string
	held    int
	time    time.Duration
	waiting []chan struct{}
}

// Resize sets the number of places.
func (g *Gate) Resize(size int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if size != g.size {
		g.size = size
		g.admit()
	}
}

// TryEnter is Enter that returns nil instead of waiting.
func (g *Gate) TryEnter(name string) (leave func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	c := g.class(name)
	if len(c.waiting) > 0 || !g.hasRoom(c) {
		g.tidy(c)
		return nil
	}
	g.take(c)
	return g.leaver(c)
}

// Enter waits for a place, or returns ctx's error. leave gives the place back, and
// may be called more than once.
func (g *Gate) Enter(ctx context.Context, name string) (leave func(), err error) {
	if leave := g.TryEnter(name); leave != nil {
		return leave, nil
	}
	admitted := make(chan struct{})
	g.mu.Lock()
	c := g.class(name)
	c.waiting = append(c.waiting, admitted)
	g.admit()
	g.mu.Unlock()

	select {
	case <-admitted:
		return g.leaver(c), nil
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.Index(c.waiting, admitted); i >= 0 {
		c.waiting = slices.Delete(c.waiting, i, i+1)
		g.tidy(c)
	} else {
		g.release(c)
	}
	return nil, ctx.Err()
}

func (g *Gate) class(name string) *class {
	c := g.classes[name]
	if c == nil {
		if g.first == nil {
			g.first, g.classes = new(name), map[string]*class{}
		}
		g.shared = g.shared || name != *g.first
		c = &class{name: name, time: g.clock}
		g.classes[name] = c
	}
	return c
}

func (g *Gate) hasRoom(c *class) bool {
	if g.Trusting && !g.shared {
		return g.used < g.size
	}
	return Room(g.size, g.used, c.held) > 0
}

func (g *Gate) take(c *class) {
	g.used, c.held, g.clock = g.used+1, c.held+1, max(g.clock, c.time)
}

func (g *Gate) leaver(c *class) func() {
	entered, left := time.Now(), false
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if !left {
			left, c.time = true, c.time+time.Since(entered)
			g.release(c)
		}
	}
}

func (g *Gate) release(c *class) {
	g.used, c.held = g.used-1, c.held-1
	g.admit()
	g.tidy(c)
}

// admit lets in all who wait and have room.
func (g *Gate) admit() {
	for {
		var next *class
		for _, c := range g.classes {
			if len(c.waiting) > 0 && (next == nil || c.held < next.held || c.held == next.held && c.time < next.time) {
				next = c
			}
		}
		if next == nil || !g.hasRoom(next) {
			return
		}
		g.take(next)
		close(next.waiting[0])
		next.waiting = next.waiting[1:]
	}
}

func (g *Gate) tidy(c *class) {
	if c.held == 0 && len(c.waiting) == 0 {
		delete(g.classes, c.name)
	}
}
