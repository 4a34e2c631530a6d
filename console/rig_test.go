package console_test

import (
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func anyone(*http.Request) error { return nil }

type shop struct{ *consoleshop.Shop }

func newShop(t *testing.T, db *testdb.DB) *shop {
	t.Helper()
	return &shop{consoleshop.New(t, db)}
}

// visit is a response, from which a test goes on as a browser would.
type visit struct {
	*httptest.ResponseRecorder
	t    *testing.T
	h    http.Handler
	at   *url.URL
	html string
}

// request sends a request. A header is written "Name: value".
func request(t *testing.T, h http.Handler, method, target string, headers ...string) visit {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	h.ServeHTTP(w, r)
	return visit{w, t, h, r.URL, w.Body.String()}
}

func (s *shop) get(t *testing.T, page string) visit {
	t.Helper()
	return request(t, s.Console, http.MethodGet, "/ops/"+page).ok()
}

// ok follows redirects, and requires a page at the end of them.
func (v visit) ok() visit {
	v.t.Helper()
	if to := v.Header().Get("Location"); to != "" {
		return v.open(http.MethodGet, to).ok()
	}
	require.Equal(v.t, http.StatusOK, v.Code, "%s: %s", v.at, v.html)
	return v
}

func (v visit) open(method, address string) visit {
	v.t.Helper()
	to, err := v.at.Parse(address)
	require.NoError(v.t, err)
	return request(v.t, v.h, method, to.String())
}

// all returns what the pattern's group matches, unescaped.
func (v visit) all(pattern string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(v.html, -1) {
		found = append(found, html.UnescapeString(match[1]))
	}
	return found
}

func (v visit) first(pattern string) string {
	v.t.Helper()
	found := v.all(pattern)
	require.NotEmpty(v.t, found, "%s in %s", pattern, v.html)
	return found[0]
}

// follow opens the first link to a route.
func (v visit) follow(route string) visit {
	v.t.Helper()
	return v.open(http.MethodGet, v.first(`href="(\./`+route+`\?[^"]*)"`)).ok()
}

// submit posts the first form for an order.
func (v visit) submit(order string) visit {
	v.t.Helper()
	return v.open(http.MethodPost, v.first(`action="(\./`+order+`\?[^"]*)"`))
}

// text is the page as it reads.
func (v visit) text() string {
	return strings.Join(strings.Fields(html.UnescapeString(regexp.MustCompile(`<[^>]*>`).ReplaceAllString(v.html, " "))), " ")
}
