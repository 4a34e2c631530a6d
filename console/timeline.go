package console

import (
	"slices"
	"time"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

// plannedStep is where one of a saga's steps stands now.
type plannedStep struct{ Name, State string }

func plan(s inspect.Saga) []plannedStep {
	current, failed := slices.Index(s.Steps, s.Step), slices.Index(s.Steps, s.FailedStep)
	steps := make([]plannedStep, len(s.Steps))
	for i, name := range s.Steps {
		state := "done"
		switch {
		case i == current && failed >= 0 && s.Status == saga.StatusStuck:
			state = "undo_stuck"
		case i == current:
			state = string(s.Status)
		case slices.Contains(s.Skipped, name):
			state = "skipped"
		case slices.Contains(s.Undone, name):
			state = "undone"
		case i == failed && s.Failure == saga.ErrCancelled.Error():
			state = "cancelled"
		case i == failed:
			state = "failed"
		case failed >= 0 && i > failed:
			state = "not_run"
		case failed < 0 && current >= 0 && i > current:
			state = "to_do"
		}
		steps[i] = plannedStep{name, state}
	}
	return steps
}

// timeline is a saga's events as bars on one axis of time.
type timeline struct {
	Start  time.Time
	Length time.Duration
	Bars   []bar
}

// bar has its place and width as percentages of the axis.
type bar struct {
	saga.Event
	X, Width float64
}

func drawTimeline(events []saga.Event) (t timeline) {
	if len(events) == 0 {
		return t
	}
	t.Start = events[0].At
	for _, e := range events {
		if began := e.At.Add(-e.Took); began.Before(t.Start) {
			t.Start = began
		}
	}
	for _, e := range events {
		t.Length = max(t.Length, e.At.Sub(t.Start))
	}
	// A step of a millisecond still shows beside a wait of a day.
	const thinnest = 1.5
	share := func(d time.Duration) float64 { return 100 * float64(d) / float64(max(t.Length, 1)) }
	for _, e := range events {
		width := max(share(e.Took), thinnest)
		t.Bars = append(t.Bars, bar{e, min(share(e.At.Sub(t.Start)-e.Took), 100-width), width})
	}
	return t
}
