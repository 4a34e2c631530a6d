package console

import (
	"context"
	"net/http"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/inspect"
)

type parkedList struct {
	Sources  []choice
	Filtered bool
	Letters  []onceward.DeadLetter
	Next     string
}

func (c *Console) parked(ctx context.Context, p *page) error {
	from := inspect.Source{Outbox: p.Params.Get("from") == "outbox", Group: p.Params.Get("group")}
	letters, next, err := c.inspector.DeadLetters.List(ctx, from, p.paging())
	if err != nil {
		return err
	}
	status, err := c.status(ctx, p.Now)
	list := parkedList{Letters: letters, Next: next, Filtered: from != inspect.Source{}}
	list.Sources = []choice{
		{"All", count(allParked(status)), link("parked"), !list.Filtered},
		{"Outbox", count(status.Parked), link("parked", "from", "outbox"), from.Outbox},
	}
	for _, g := range status.Groups {
		list.Sources = append(list.Sources, choice{g.Group, count(g.Parked), link("parked", "group", g.Group), g.Group == from.Group})
	}
	p.Body = list
	return err
}

type parkedMessage struct {
	onceward.DeadLetter
	Payload content
}

func (c *Console) message(ctx context.Context, p *page) error {
	letter, err := c.inspector.DeadLetters.Get(ctx, p.Params.Get("group"), p.Params.Get("id"))
	p.Body = parkedMessage{letter, present(letter.Message.Payload)}
	return err
}

// download sends a whole payload, as a file that no browser will display.
func (c *Console) download(w http.ResponseWriter, r *http.Request) {
	params := r.URL.Query()
	letter, err := c.inspector.DeadLetters.Get(r.Context(), params.Get("group"), params.Get("id"))
	if err != nil {
		c.fail(w, r, err, "")
		return
	}
	w.Header().Set("Content-Disposition", `attachment; filename="payload.bin"`)
	send(w, http.StatusOK, "application/octet-stream", letter.Message.Payload)
}
