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
	Waits           map[string]inspect.Wait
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
	waits, err := c.inspector.SagaWaits(ctx, sagas...)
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
	list := sagaList{Sagas: sagas, Retries: retries, Waits: waits, Next: next, Filtered: filter.Kind != "" || filter.Status != "" || filter.Retrying}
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
