package console

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/inspect"
)

// action is a change that an operator can ask for. It returns the key of its notice, if
// that is not the action's own name.
type action func(r *http.Request, group, id string) (did string, err error)

// notices confirm what was done. An address holds only the key, so no link can forge the text.
var notices = map[string]string{
	"replay":         "The message will be tried again, as soon as its relay or consumer is running.",
	"discard":        "The message was discarded.",
	"park":           "The message was parked. It waits until you replay or discard it.",
	"park-saga":      "The saga was parked. It is stuck until you resume it.",
	"resume":         "The saga was resumed. It goes on from where it stopped.",
	"cancel":         "The saga was asked to stop.",
	"cancel-hook":    "The process has ended. " + inspect.CancelNote(true),
	"cancel-held":    "The saga was asked to stop. " + inspect.HeldCancelNote,
	"cancel-no-hook": "The process has ended. " + inspect.CancelNote(false),
	"signal":         "The signal was sent.",
}

// action returns the one with a name, or nil.
func (c *Console) action(name string) action {
	switch name {
	case "replay":
		return byLetter(c.inspector.DeadLetters.Replay)
	case "discard":
		return byLetter(c.inspector.DeadLetters.Discard)
	case "park":
		return byID(c.inspector.DeadLetters.Park)
	case "park-saga":
		return byID(c.inspector.Sagas.Park)
	case "resume":
		return byID(c.inspector.Sagas.Resume)
	case "cancel":
		return c.cancel
	case "signal":
		return c.signal
	}
	return nil
}

func byLetter(change func(ctx context.Context, group, id string) error) action {
	return func(r *http.Request, group, id string) (string, error) { return "", change(r.Context(), group, id) }
}

func byID(change func(ctx context.Context, id string) error) action {
	return func(r *http.Request, _, id string) (string, error) { return "", change(r.Context(), id) }
}

func (c *Console) cancel(r *http.Request, _, id string) (did string, err error) {
	switch cancel, err := c.inspector.CancelSaga(r.Context(), id); {
	case err != nil:
		return "", err
	case cancel.Process && cancel.Hook:
		did = "cancel-hook"
	case cancel.Process:
		did = "cancel-no-hook"
	case cancel.Held:
		did = "cancel-held"
	}
	return did, nil
}

// signal sends the form's signal. With no id of the operator's, it takes the one that
// the form was drawn with, so a form that is submitted twice sends once.
func (c *Console) signal(r *http.Request, _, id string) (string, error) {
	// A form spells a byte in at most three.
	r.Body = http.MaxBytesReader(nil, r.Body, 3*int64(c.inspector.Core.Limits.PayloadBytes)+16<<10)
	if err := r.ParseForm(); err != nil {
		return "", check.Invalid("the signal's form cannot be read: %s", err.Error())
	}
	s, err := c.inspector.Sagas.Get(r.Context(), id)
	if err != nil {
		return "", err
	}
	signalID := cmp.Or(strings.TrimSpace(r.PostForm.Get("signal-id")), r.URL.Query().Get("once"))
	return "", c.inspector.SendSignal(r.Context(), s, r.PostForm.Get("name"), signalID, []byte(r.PostForm.Get("value")))
}

// perform carries out an action, and sends the browser back to where it came from.
// Ids are in the query, since a form's fields change an id's line ends.
func (c *Console) perform(w http.ResponseWriter, r *http.Request, name string, a action) {
	if !c.cfg.AllowChanges {
		http.Error(w, "This console is read-only.", http.StatusForbidden)
		return
	}
	params := r.URL.Query()
	group, id := params.Get("group"), params.Get("id")
	back := ownPage(params.Get("back"))
	did, err := a(r, group, id)
	if err != nil {
		c.fail(w, r, err, back.Here())
		return
	}
	c.inspector.Core.Log.InfoContext(r.Context(), "console: an operator made a change", "order", name, "id", id, "group", group, "peer", r.RemoteAddr)
	redirect(w, back.Here("did", cmp.Or(did, name)))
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
