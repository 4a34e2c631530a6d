package console

import (
	"context"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

type outboxList struct {
	States   []choice
	Delayed  bool
	Messages []inspect.Waiting
	Next     string
}

func (c *Console) outbox(ctx context.Context, p *page) (err error) {
	list := outboxList{Delayed: p.Params.Get("state") == "delayed"}
	if list.Messages, list.Next, err = c.inspector.ListWaiting(ctx, list.Delayed, p.paging()); err != nil {
		return err
	}
	status, err := c.status(ctx, p.Now)
	list.States = []choice{
		{"Retrying", count(status.Retrying), link("outbox"), !list.Delayed},
		{"Delayed", count(status.Delayed), link("outbox", "state", "delayed"), list.Delayed},
	}
	p.Body = list
	return err
}

type outboxMessage struct {
	inspect.Waiting
	Message onceward.Message
	Payload content
}

func (c *Console) outboxMessage(ctx context.Context, p *page) error {
	w, m, err := c.inspector.GetWaiting(ctx, p.Params.Get("id"))
	p.Body = outboxMessage{w, m, present(m.Payload)}
	return err
}
