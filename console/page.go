package console

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"html/template"
	"net/http"
	"net/url"
	"path"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/saga"
)

//go:embed assets templates
var files embed.FS

// pageSize is the length of every list.
const pageSize = 50

// page is what a template is given.
type page struct {
	Route   string
	Params  url.Values
	Now     time.Time // by the database's clock
	Changes bool

	// Notice confirms the action that led here.
	Notice string

	// Moving says that work on the page is under way. After an action, such a
	// page loads again until it has settled.
	Moving bool

	// Body is the template's own data.
	Body any
}

// Here is the page's address, with the given parameters changed.
func (p *page) Here(changes ...string) string {
	return address(p.Route, p.Params, changes...)
}

// link returns the address of a route. Its parameters are names and values in turn.
func link(route string, params ...string) string { return address(route, nil, params...) }

func address(route string, base url.Values, changes ...string) string {
	params := url.Values{}
	for name := range base {
		params.Set(name, base.Get(name))
	}
	for i := 0; i+1 < len(changes); i += 2 {
		if params.Del(changes[i]); changes[i+1] != "" {
			params.Set(changes[i], changes[i+1])
		}
	}
	if len(params) == 0 {
		return "./" + route
	}
	return "./" + route + "?" + params.Encode()
}

// paging returns the part of a list that the address asks for.
func (p *page) paging() onceward.Page {
	return onceward.Page{After: p.Params.Get("after"), Limit: pageSize}
}

// view is a template, and the function that reads its data.
type view struct {
	template string
	read     func(*Console, context.Context, *page) error
}

var views = map[string]view{
	"":               {"overview", (*Console).overview},
	"outbox":         {"outbox", (*Console).outbox},
	"outbox-message": {"outbox-message", (*Console).outboxMessage},
	"parked":         {"parked", (*Console).parked},
	"message":        {"message", (*Console).message},
	"sagas":          {"sagas", (*Console).sagas},
	"saga":           {"saga", (*Console).saga},
	"trace":          {"trace", (*Console).trace},
}

func parseTemplates() (map[string]*template.Template, error) {
	funcs := template.FuncMap{
		"link": link, "line": line, "brief": brief, "prose": prose, "tone": tone, "words": words,
		"count": count, "span": span, "ago": ago, "stamp": stamp, "clock": clock, "waiting": waiting,
	}
	names := []string{"problem"}
	for _, v := range views {
		names = append(names, v.template)
	}
	templates := map[string]*template.Template{}
	for _, name := range names {
		t, err := template.New("layout.html").Funcs(funcs).ParseFS(files, "templates/layout.html", "templates/"+name+".html")
		if err != nil {
			return nil, err
		}
		templates[name] = t
	}
	return templates, nil
}

func (c *Console) show(w http.ResponseWriter, r *http.Request, route string) {
	v, ok := views[route]
	if !ok {
		http.Error(w, "The console has no such page. If it is mounted under a prefix, it needs http.StripPrefix.", http.StatusNotFound)
		return
	}
	p := &page{Route: route, Params: r.URL.Query(), Changes: c.cfg.AllowChanges}
	p.Notice = notices[p.Params.Get("did")]
	p.Params.Del("did")

	var err error
	if p.Now, err = c.inspector.Now(r.Context()); err == nil {
		err = v.read(c, r.Context(), p)
	}
	if err != nil {
		c.fail(w, r, err, "")
		return
	}
	if p.Moving && p.Notice != "" {
		w.Header().Set("Refresh", "2")
	}
	c.render(w, r, http.StatusOK, v.template, p)
}

// problem is the page for a request that failed.
type problem struct{ Title, Advice, Detail, Back string }

func (c *Console) fail(w http.ResponseWriter, r *http.Request, err error, back string) {
	status, p := http.StatusInternalServerError, problem{Detail: err.Error(), Back: back}
	switch {
	case errors.Is(err, onceward.ErrNotFound):
		status, p.Title = http.StatusNotFound, "It is not here"
		p.Advice = "A message moves on once it is delivered, parked, replayed or discarded, and a saga leaves some time after it ends."
	case errors.Is(err, saga.ErrWrongStatus), errors.Is(err, saga.ErrEnded):
		status, p.Title, p.Advice = http.StatusConflict, "The saga has moved on", "Nothing was changed. Look at it again."
	case errors.Is(err, saga.ErrConflict):
		status, p.Title = http.StatusConflict, "This signal was already sent, with another value"
		p.Advice = "Nothing was changed. To send a further signal, load the saga's page again."
	case errors.Is(err, onceward.ErrInvalid):
		status, p.Title, p.Advice = http.StatusBadRequest, "The console cannot use this request", "Nothing was changed."
	case errors.Is(err, onceward.ErrUnavailable), errors.Is(err, context.DeadlineExceeded):
		status, p.Title = http.StatusServiceUnavailable, "The database is not answering"
		p.Advice = "Try again in a moment. If you asked for a change, look first: it may have been made."
	default:
		p.Title, p.Advice = "The database refused", "This is what it said."
	}
	if status >= http.StatusInternalServerError && !errors.Is(err, context.Canceled) {
		c.inspector.Core.Log.WarnContext(r.Context(), "console: a request failed", "path", r.URL.Path, "error", err)
	}
	c.render(w, r, status, "problem", &page{Route: "problem", Changes: c.cfg.AllowChanges, Body: p})
}

// render sends a whole page or none of it.
func (c *Console) render(w http.ResponseWriter, r *http.Request, status int, name string, p *page) {
	var html bytes.Buffer
	if err := c.templates[name].Execute(&html, p); err != nil {
		c.inspector.Core.Log.ErrorContext(r.Context(), "console: a page could not be drawn", "error", err)
		http.Error(w, "The page could not be drawn. The log says why.", http.StatusInternalServerError)
		return
	}
	send(w, status, "text/html; charset=utf-8", html.Bytes())
}

func serveAsset(w http.ResponseWriter, name string) {
	content, err := files.ReadFile("assets/" + name)
	if err != nil {
		http.Error(w, err.Error(), http.StatusNotFound)
		return
	}
	// Not package mime, whose table the host's own settings can override.
	types := map[string]string{".css": "text/css; charset=utf-8", ".svg": "image/svg+xml"}
	send(w, http.StatusOK, types[path.Ext(name)], content)
}

func send(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only when the browser has gone
}
