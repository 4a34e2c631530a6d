package console

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

type oneSaga struct {
	inspect.Saga
	Plan     []plannedStep
	Timeline timeline
	Next     string
	Content  content

	// Once is the id of a signal from this page's form, unless the operator gives one.
	Once string
}

// forward reports whether s has neither ended nor turned back.
func (s oneSaga) forward() bool {
	return s.FailedStep == "" && (s.Status == saga.StatusRunning || s.Status == saga.StatusStuck || s.Status == saga.StatusWaiting)
}

// CanCancel reports whether a cancel would still change anything.
func (s oneSaga) CanCancel() bool { return s.forward() && !s.NoReturn && !s.Cancelled }

// CanSignal reports whether a step could still use a signal.
func (s oneSaga) CanSignal() bool { return s.forward() && len(s.Accepts) > 0 }

// CancelNote says what the cancel of a process would undo.
func (s oneSaga) CancelNote() string { return inspect.CancelNote(s.CancelHook) }

// Census counts the saga's descendants by status.
func (s oneSaga) Census() string {
	var parts []string
	for _, status := range statuses {
		if n := s.Tree.Counts[status]; n > 0 {
			parts = append(parts, count(int64(n))+" "+string(status))
		}
	}
	return strings.Join(parts, ", ")
}

// moving reports whether s or a descendant has work to do, or the signal that it waits for.
func (s oneSaga) moving() bool {
	signalled := func(w inspect.Wait) bool {
		return w.WaitsFor == "signal" && slices.ContainsFunc(s.Signals, func(g inspect.Signal) bool { return g.State == "kept" && g.Name == w.Awaited })
	}
	return moving(string(s.Status)) || signalled(s.Wait) ||
		slices.ContainsFunc(s.Tree.Nodes, func(n inspect.Node) bool { return moving(string(n.Status)) || n.Branch != "" && signalled(n.Wait) })
}

func (c *Console) saga(ctx context.Context, p *page) (err error) {
	s := oneSaga{Once: ids.NewULID().String()}
	if s.Saga, err = c.inspector.Saga(ctx, p.Params.Get("id")); err != nil {
		return err
	}
	events, next, err := c.inspector.Sagas.History(ctx, s.ID, p.paging())
	s.Plan, s.Timeline, s.Next, s.Content = plan(s.Saga), drawTimeline(events), next, present(s.State)
	p.Body, p.Moving = s, s.moving()
	return err
}

// wait is an inspect.Wait in words.
type wait struct{ What, Until string }

func waiting(now time.Time, w inspect.Wait) wait {
	if w.WaitsUntil.IsZero() {
		return wait{What: w.What()}
	}
	return wait{w.What(), stamp(w.WaitsUntil) + " (" + ago(now, w.WaitsUntil) + ")"}
}
