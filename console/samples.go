package console

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/observe"
)

const (
	sampleEvery = 15 * time.Second
	keepSamples = 24 * time.Hour
)

// Run samples the backlog for the charts every 15 seconds, until ctx ends, and
// then returns nil. It keeps a day's samples in memory, and outlasts an outage
// of the database. Without it, the charts have a sample only for each time that
// someone looked.
func (c *Console) Run(ctx context.Context) error {
	loop.Every(ctx, sampleEvery, nil, c.inspector.Core.Log, "console: a sample of the backlog", func(ctx context.Context) (bool, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		now, err := c.inspector.Now(ctx)
		if err == nil {
			_, err = c.status(ctx, now)
		}
		return false, err
	})
	return nil
}

// status reads the status, and keeps it as a sample.
func (c *Console) status(ctx context.Context, now time.Time) (observe.Status, error) {
	s, err := c.inspector.Status(ctx)
	if err == nil {
		c.samples.add(sample{at: now, pending: s.Pending, parked: allParked(s), oldest: s.OldestPending})
	}
	return s, err
}

func allParked(s observe.Status) int64 {
	n := s.Parked
	for _, g := range s.Groups {
		n += g.Parked
	}
	return n
}

type sample struct {
	at              time.Time
	pending, parked int64
	oldest          time.Duration
}

// samples is the last day's, oldest first.
type samples struct {
	mu   sync.Mutex
	list []sample
}

// add keeps the latest sample of every five seconds, which bounds the list
// however often pages are asked for.
func (s *samples) add(latest sample) {
	const grain = 5 * time.Second
	s.mu.Lock()
	defer s.mu.Unlock()
	for n := len(s.list); n > 0 && !s.list[n-1].at.Before(latest.at.Truncate(grain)); n-- {
		s.list = s.list[:n-1]
	}
	s.list = append(s.list, latest)
	for latest.at.Sub(s.list[0].at) > keepSamples {
		s.list = s.list[1:]
	}
}

func (s *samples) all() []sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.list)
}
