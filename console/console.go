package console

import (
	"context"
	"fmt"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/store"
)

// Config holds the settings of a [Console]. The zero Config is read-only.
type Config struct {
	_ compat.Settings

	// AllowChanges lets everyone who is authorised park, replay and discard
	// messages, and signal, park, resume and cancel sagas.
	AllowChanges bool
}

// Console serves the operator's pages. It is safe for concurrent use.
type Console struct {
	inspector *inspect.Inspector
	authorize func(*http.Request) error
	cfg       Config
	origins   http.CrossOriginProtection
	templates map[string]*template.Template
	samples   samples
}

// New returns a console for db.
//
// authorize is called first for every request, and any error from it is a 403.
// The error's text is not sent. A request that changes something is always a
// POST, so authorize can let more people look than act.
func New[Tx any](db *store.DB[Tx], authorize func(*http.Request) error, cfg Config) (*Console, error) {
	if db == nil {
		return nil, check.Invalid("console: the database is nil")
	}
	if authorize == nil {
		return nil, check.Invalid("console: authorize is nil: the console shows payloads, so it needs a function that says who may see them")
	}
	templates, err := parseTemplates()
	if err != nil {
		return nil, fmt.Errorf("console: %w", err)
	}
	return &Console{inspector: inspect.New(db), authorize: authorize, cfg: cfg, templates: templates}, nil
}

// patience is how long a page or a sample waits for the database.
const patience = 30 * time.Second

// ServeHTTP implements [http.Handler]. Strip the prefix from the path first.
func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	protect(w.Header())
	if err := c.authorize(r); err != nil {
		c.inspector.Core.Log.DebugContext(r.Context(), "console: a request was not authorised", "error", err)
		http.Error(w, "You are not authorised to do this in the Onceward console.", http.StatusForbidden)
		return
	}
	if c.origins.Check(r) != nil {
		http.Error(w, "The console takes changes only from its own pages.", http.StatusForbidden)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	r = r.WithContext(ctx)

	// Every route is one segment deep, with its ids in the query. So a relative
	// link means the same on each page, and no router cleans an id's slashes.
	name := strings.TrimPrefix(r.URL.Path, "/")
	if action := c.action(name); action != nil {
		if allow(w, r, http.MethodPost) {
			c.perform(w, r, name, action)
		}
		return
	}
	if !allow(w, r, http.MethodGet, http.MethodHead) {
		return
	}
	switch prefix := slashless(r); {
	case prefix != "":
		redirect(w, "./"+prefix+"/")
	case name == "console.css", name == "icon.svg":
		serveAsset(w, name)
	case name == "payload":
		c.download(w, r)
	default:
		c.show(w, r, name)
	}
}

func protect(h http.Header) {
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	// Under no-referrer a form's Origin is "null", and over plain HTTP that
	// header is all there is to know the console's own pages by.
	h.Set("Referrer-Policy", "same-origin")
}

// allow answers 405 unless r has one of the methods.
func allow(w http.ResponseWriter, r *http.Request, methods ...string) bool {
	for _, method := range methods {
		if r.Method == method {
			return true
		}
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	http.Error(w, "This address takes only "+strings.Join(methods, " and ")+".", http.StatusMethodNotAllowed)
	return false
}

// slashless returns the prefix's last segment if the browser asked for the
// prefix with no slash after it, from where relative links would lead outside.
func slashless(r *http.Request) string {
	if r.URL.Path != "" {
		return ""
	}
	asked, _, _ := strings.Cut(r.RequestURI, "?")
	return asked[strings.LastIndexByte(asked, '/')+1:]
}

// redirect leaves to relative. http.Redirect would resolve it against a path
// that has lost its prefix.
func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}
