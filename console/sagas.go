package console

import (
	"context"
	"maps"
	"slices"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/saga"
)

type sagaList struct {
	Statuses, Kinds []choice
	Filtered        bool
	Sagas           []saga.Instance
	Retries         map[string]inspect.Retry
	Next            string
}

// statuses are in order of urgency.
var statuses = []saga.Status{
	saga.StatusStuck, saga.StatusRunning, saga.StatusUndoing, saga.StatusWaiting, saga.StatusDone, saga.StatusUndone, saga.StatusCancelled,
}

func (c *Console) sagas(ctx context.Context, p *page) error {
	filter := saga.Filter{Kind: p.Params.Get("kind"), Status: saga.Status(p.Params.Get("status")), Retrying: p.Params.Get("retrying") != ""}
	sagas, next, err := c.inspector.Sagas.List(ctx, filter, p.paging())
	if err != nil {
		return err
	}
	retries, err := c.inspector.SagaRetries(ctx, sagas...)
	if err != nil {
		return err
	}
	status, err := c.status(ctx, p.Now)
	byStatus, kinds := map[saga.Status]int64{}, map[string]bool{}
	for _, n := range status.Sagas {
		if kinds[n.Kind] = true; filter.Kind == "" || filter.Kind == n.Kind {
			byStatus[n.Status] += n.Count
		}
	}

	narrow := func(label, param, value, count string) choice {
		return choice{label, count, p.Here(param, value, "after", ""), p.Params.Get(param) == value}
	}
	// Retrying is no status, but is chosen in the place of one.
	byState := func(label string, s saga.Status, retrying, count string) choice {
		return choice{label, count, p.Here("status", string(s), "retrying", retrying, "after", ""), filter.Status == s && filter.Retrying == (retrying != "")}
	}
	list := sagaList{Sagas: sagas, Retries: retries, Next: next, Filtered: filter.Kind != "" || filter.Status != "" || filter.Retrying}
	list.Statuses = []choice{byState("Any status", "", "", ""), byState("retrying", "", "yes", "")}
	for _, s := range statuses {
		if byStatus[s] > 0 || s == filter.Status || s == saga.StatusStuck {
			list.Statuses = append(list.Statuses, byState(string(s), s, "", count(byStatus[s])))
		}
	}
	list.Kinds = []choice{narrow("Any kind", "kind", "", "")}
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		list.Kinds = append(list.Kinds, narrow(kind, "kind", kind, ""))
	}
	p.Body = list
	return err
}

type oneSaga struct {
	saga.Instance
	inspect.Progress
	Retry    inspect.Retry
	Plan     []plannedStep
	Timeline timeline
	Next     string
	Content  content
}

// CanCancel reports whether a cancel would still change anything.
func (s oneSaga) CanCancel() bool {
	live := s.Status == saga.StatusRunning || s.Status == saga.StatusStuck || s.Status == saga.StatusWaiting
	return live && s.FailedStep == "" && !s.NoReturn && !s.Cancelled
}

func (c *Console) saga(ctx context.Context, p *page) (err error) {
	var s oneSaga
	if s.Instance, err = c.inspector.Sagas.Get(ctx, p.Params.Get("id")); err != nil {
		return err
	}
	if s.Progress, err = c.inspector.SagaProgress(ctx, s.ID); err != nil {
		return err
	}
	retries, err := c.inspector.SagaRetries(ctx, s.Instance)
	if err != nil {
		return err
	}
	s.Retry = retries[s.ID]
	events, next, err := c.inspector.Sagas.History(ctx, s.ID, p.paging())
	s.Plan, s.Timeline, s.Next, s.Content = plan(s.Instance, s.Undone), drawTimeline(events), next, present(s.State)
	p.Body, p.Moving = s, moving(string(s.Status))
	return err
}
