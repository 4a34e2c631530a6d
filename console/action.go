package console

import (
	"context"
	"net/http"
	"net/url"
	"strings"
)

// action is a change that an operator can ask for.
type action struct {
	run    func(ctx context.Context, group, id string) error
	notice string
}

func (c *Console) action(name string) (a action, ok bool) {
	switch name {
	case "replay":
		a = action{c.inspector.DeadLetters.Replay, "The message will be tried again, as soon as its relay or consumer is running."}
	case "discard":
		a = action{c.inspector.DeadLetters.Discard, "The message was discarded."}
	case "park":
		a = action{byID(c.inspector.DeadLetters.Park), "The message was parked. It waits until you replay or discard it."}
	case "park-saga":
		a = action{byID(c.inspector.Sagas.Park), "The saga was parked. It is stuck until you resume it."}
	case "resume":
		a = action{byID(c.inspector.Sagas.Resume), "The saga was resumed. A worker takes it up where it stopped."}
	case "cancel":
		a = action{byID(c.inspector.Sagas.Cancel), "The saga was asked to stop."}
	}
	return a, a.run != nil
}

func byID(change func(ctx context.Context, id string) error) func(context.Context, string, string) error {
	return func(ctx context.Context, _, id string) error { return change(ctx, id) }
}

// perform carries out an action, and sends the browser back to where it came from.
// The arguments are in the query, since a form's fields change an id's line ends.
func (c *Console) perform(w http.ResponseWriter, r *http.Request, name string, a action) {
	if !c.cfg.AllowChanges {
		http.Error(w, "This console is read-only.", http.StatusForbidden)
		return
	}
	params := r.URL.Query()
	group, id := params.Get("group"), params.Get("id")
	back := ownPage(params.Get("back"))
	if err := a.run(r.Context(), group, id); err != nil {
		c.fail(w, r, err, back.Here())
		return
	}
	c.inspector.Core.Log.InfoContext(r.Context(), "console: an operator made a change", "order", name, "id", id, "group", group, "peer", r.RemoteAddr)
	redirect(w, back.Here("did", name))
}

// ownPage returns the page at a relative address, or the overview for an
// address that is not one of the console's.
func ownPage(address string) *page {
	route, query, _ := strings.Cut(strings.TrimPrefix(address, "./"), "?")
	params, err := url.ParseQuery(query)
	if _, ok := views[route]; !ok || err != nil {
		return &page{}
	}
	return &page{Route: route, Params: params}
}
