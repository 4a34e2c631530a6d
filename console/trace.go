package console

import (
	"context"
	"errors"
	"strings"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

type trace struct {
	inspect.Trace
	ID       string
	ToFix    int  // the entries that wait for an operator
	Waits    bool // a saga waits for a signal, a time, its children or a message
	Failed   bool // a consumer whose marks are elsewhere failed at its last try
	HeldBack bool // a message waits behind another
}

func (c *Console) trace(ctx context.Context, p *page) (err error) {
	t := trace{ID: p.Params.Get("q")}
	if t.ID != "" {
		t.Trace, err = c.inspector.Trace(ctx, t.ID)
	}
	// An id may have spaces round it, but more often they were pasted with it.
	if bare := strings.TrimSpace(t.ID); errors.Is(err, onceward.ErrNotFound) && bare != t.ID && bare != "" {
		t.ID = bare
		t.Trace, err = c.inspector.Trace(ctx, bare)
	}
	if err != nil && !errors.Is(err, onceward.ErrNotFound) {
		return err
	}
	for _, e := range t.Entries {
		if e.Parked() || e.Stuck() && !t.MovedByAnother(e) || e.RetriedLong() {
			t.ToFix++
		}
		t.Waits = t.Waits || e.WaitsFor != ""
		t.Failed = t.Failed || e.Kind == inspect.KindConsume && e.State == "failed"
		t.HeldBack = t.HeldBack || e.HeldBy != ""
		p.Moving = p.Moving || e.Kind != inspect.KindTimeout && moving(e.State)
	}
	p.Body = t
	return nil
}
