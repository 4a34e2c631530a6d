package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// serveConsole runs the console until the test ends, and returns its link.
func serveConsole(t *testing.T, o operator, flags ...string) *url.URL {
	ctx, stop := context.WithCancel(context.Background())
	stdout, code := make(signalling, 1), make(chan int, 1)
	go func() { code <- o.call(ctx, stdout, t.Output(), append([]string{"console", "--json"}, flags...)...) }()
	t.Cleanup(func() {
		stop()
		assert.Zero(t, testdb.Receive(t, code))
	})
	var printed struct{ URL string }
	require.NoError(t, json.Unmarshal([]byte(testdb.Receive(t, stdout)), &printed))
	link, err := url.Parse(printed.URL)
	require.NoError(t, err)
	return link
}

type reply struct {
	status  int
	body    string
	next    string
	cookies []*http.Cookie
}

// visit sends one request to link's server under a host name. With a form it is a POST.
func visit(t *testing.T, link *url.URL, host, path string, form url.Values, cookies ...*http.Cookie) reply {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+link.Host+path, strings.NewReader(form.Encode()))
	require.NoError(t, err)
	if req.Host = host; form != nil {
		req.Method = http.MethodPost
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		req.Header.Set("Origin", "http://"+host)
	}
	for _, c := range cookies {
		req.AddCookie(c)
	}
	res, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	require.NoError(t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	require.NoError(t, err)
	return reply{res.StatusCode, string(body), res.Header.Get("Location"), res.Cookies()}
}

func TestTheConsoleOpensOnlyToItsLinkOnLoopback(t *testing.T) {
	t.Parallel()
	o := at(t, testdb.New(t, testdb.SQLite))
	link, other := serveConsole(t, o), serveConsole(t, o)
	assert.Equal(t, "127.0.0.1", link.Hostname())

	entry := visit(t, link, link.Host, link.RequestURI(), nil)
	require.Len(t, entry.cookies, 1)
	cookie, token := entry.cookies[0], link.Query().Get("token")
	assert.Equal(t, []any{true, http.SameSiteStrictMode, entry.next}, []any{cookie.HttpOnly, cookie.SameSite, cookie.Path})
	assert.NotContains(t, entry.next+cookie.Value, token)

	for _, tc := range []struct {
		name, host, path, cookie string
		status                   int
	}{
		{"the cookie opens it", link.Host, entry.next, cookie.Value, http.StatusOK},
		{"also through a tunnel", "localhost:9", entry.next, cookie.Value, http.StatusOK},
		{"nothing", link.Host, "/", "", http.StatusForbidden},
		{"the path alone", link.Host, entry.next, "", http.StatusForbidden},
		{"a wrong cookie", link.Host, entry.next, token, http.StatusForbidden},
		{"another run's token", link.Host, other.RequestURI(), "", http.StatusForbidden},
		{"the token under another name", "localhost.example", link.RequestURI(), "", http.StatusMisdirectedRequest},
		{"the cookie under another name", "shop.example:" + link.Port(), entry.next, cookie.Value, http.StatusMisdirectedRequest},
	} {
		got := visit(t, link, tc.host, tc.path, nil, &http.Cookie{Name: cookie.Name, Value: tc.cookie})
		assert.Equal(t, tc.status, got.status, tc.name)
		assert.Empty(t, got.cookies, tc.name)
	}

	_, stderr := o.exits(exitFailed, "console", "--port", link.Port())
	assert.Contains(t, stderr, "another --port")
}

func TestTheConsoleChangesNothingWithoutItsFlag(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		brokenshop.Park(t, db, "g", "no", brokenshop.Messages("m", 1)...)
		replay := func(flags ...string) int {
			link := serveConsole(t, o, flags...)
			entry := visit(t, link, link.Host, link.RequestURI(), nil)
			return visit(t, link, link.Host, entry.next+"replay?group=g&id=m-0", url.Values{}, entry.cookies...).status
		}
		assert.Equal(t, http.StatusForbidden, replay())
		assert.Len(t, parked(o), 1)
		assert.Equal(t, http.StatusSeeOther, replay("--allow-changes"))
		assert.Empty(t, parked(o))
	})
}
