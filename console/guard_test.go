package console_test

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// troubled returns a shop with a parked message, a stuck saga and one of each that is
// retrying, every page of its console, and every order.
func troubled(t *testing.T) (s *shop, pages, orders []string) {
	s = newShop(t, testdb.New(t, testdb.SQLite))
	brokenshop.Retry(t, s.DB, errors.New("not yet"), onceward.Message{ID: "r", Topic: "t"})
	retrying := brokenshop.RetrySaga(t, s.DB, "k", "not yet")
	s.Open(t)
	id := s.Place(t, "key-1", "order-1")
	s.Park(t, onceward.Message{ID: "m", Topic: "order.placed", Payload: []byte("secret")})
	s.AwaitInt(t, 2, consoleshop.ParkedSQL)
	s.AwaitInt(t, 1, consoleshop.SagasSQL, "stuck")
	const letter = "?group=ledger&id=m"
	return s, []string{
			"", "parked", "message" + letter, "payload" + letter, "sagas", "saga?id=" + id, "trace?q=key-1", "console.css", "icon.svg",
			"outbox", "outbox-message?id=r", "saga?id=" + retrying,
		},
		[]string{"replay" + letter, "discard" + letter, "resume?id=" + id, "cancel?id=" + id, "park?id=r", "park-saga?id=" + retrying, "signal?once=1&id=" + id}
}

func TestNewRefusesWhatIsMissing(t *testing.T) {
	_, err := console.New(testdb.Empty(t, testdb.SQLite).Store, nil, console.Config{})
	require.ErrorIs(t, err, onceward.ErrInvalid)
	require.ErrorContains(t, err, "authorize")
	_, err = console.New[testdb.Tx](nil, anyone, console.Config{})
	require.ErrorIs(t, err, onceward.ErrInvalid)
}

func TestEveryRouteIsAuthorisedAndProtected(t *testing.T) {
	t.Parallel()
	s, pages, _ := troubled(t)
	closed := consoleshop.Mount(t, s.DB, func(*http.Request) error { return errors.New("a private reason") }, console.Config{})
	for _, page := range pages {
		refused := request(t, closed, http.MethodGet, "/ops/"+page)
		assert.Equal(t, http.StatusForbidden, refused.Code, page)
		assert.NotContains(t, refused.html, "private")
		for _, v := range []visit{refused, s.get(t, page)} {
			assert.Equal(t, "no-store", v.Header().Get("Cache-Control"), page)
			assert.Equal(t, "nosniff", v.Header().Get("X-Content-Type-Options"), page)
			assert.Regexp(t, `^default-src 'none';.* frame-ancestors 'none'`, v.Header().Get("Content-Security-Policy"), page)
		}
	}
	assert.Equal(t, http.StatusForbidden, request(t, closed, http.MethodGet, "/ops/no/such/page").Code)
}

func TestARefusedOrderChangesNothing(t *testing.T) {
	t.Parallel()
	s, _, orders := troubled(t)
	closed := consoleshop.Mount(t, s.DB, func(*http.Request) error { return errors.New("no") }, console.Config{AllowChanges: true})
	for _, tt := range []struct {
		name    string
		console http.Handler
		method  string
		headers []string
		want    int
	}{
		{"without authorisation", closed, http.MethodPost, nil, http.StatusForbidden},
		{"by default", consoleshop.Mount(t, s.DB, anyone, console.Config{}), http.MethodPost, nil, http.StatusForbidden},
		{"from a link", s.Console, http.MethodGet, nil, http.StatusMethodNotAllowed},
		{"from another site", s.Console, http.MethodPost, []string{"Sec-Fetch-Site: cross-site"}, http.StatusForbidden},
		{"from a sibling site", s.Console, http.MethodPost, []string{"Sec-Fetch-Site: same-site"}, http.StatusForbidden},
		{"from another origin over plain HTTP", s.Console, http.MethodPost, []string{"Origin: http://other.example"}, http.StatusForbidden},
	} {
		t.Run(tt.name, func(t *testing.T) {
			for _, order := range orders {
				assert.Equal(t, tt.want, request(t, tt.console, tt.method, "/ops/"+order, tt.headers...).Code, order)
			}
			assert.Equal(t, 2, s.Int(t, consoleshop.ParkedSQL))
			assert.Zero(t, s.Int(t, `SELECT count(*) FROM {saga_history} WHERE event IN ('resumed', 'cancelled', 'parked')`))
			assert.Zero(t, s.Int(t, consoleshop.HeldSQL))
		})
	}
}

func TestAReadOnlyConsoleOffersNoOrders(t *testing.T) {
	t.Parallel()
	s, pages, _ := troubled(t)
	readOnly := consoleshop.Mount(t, s.DB, anyone, console.Config{})
	for _, page := range pages {
		assert.NotContains(t, request(t, readOnly, http.MethodGet, "/ops/"+page).ok().html, `method="post"`, page)
	}
}

func TestAnOrderLeadsBackOnlyIntoTheConsole(t *testing.T) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	for back, want := range map[string]string{
		"./parked?group=ledger":   "./parked?did=discard&group=ledger",
		"https://other.example/":  "./?did=discard",
		"//other.example/parked":  "./?did=discard",
		"../../sign-out?page=yes": "./?did=discard",
	} {
		s.Park(t, onceward.Message{ID: back, Topic: "t"})
		v := request(t, s.Console, http.MethodPost, "/ops/discard?"+url.Values{"group": {"ledger"}, "id": {back}, "back": {back}}.Encode())
		assert.Equal(t, want, v.Header().Get("Location"))
	}
}

func TestItMountsUnderAnyPrefix(t *testing.T) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	c, err := console.New(s.Store, anyone, console.Config{AllowChanges: true})
	require.NoError(t, err)
	for _, tt := range []struct{ strip, enter, home string }{
		{"", "/", "/"},
		{"/", "/", "/"},
		{"/ops", "/ops", "/ops/"},
		{"/ops", "/ops/", "/ops/"},
		{"/ops/", "/ops/", "/ops/"},
		{"/a b/c:d", "/a%20b/c:d", "/a b/c:d/"},
	} {
		t.Run(tt.strip+" from "+tt.enter, func(t *testing.T) {
			s.Park(t, onceward.Message{ID: t.Name(), Topic: "t"})
			home := request(t, http.StripPrefix(tt.strip, c), http.MethodGet, tt.enter).ok()
			assert.Equal(t, tt.home, home.at.Path)
			for _, address := range home.all(`(?:href|src|action)="([^"]*)"`) {
				assert.True(t, strings.HasPrefix(home.open(http.MethodGet, address).ok().at.Path, tt.home), address)
			}
			after := home.follow("parked").follow("message").submit("discard").ok()
			assert.Equal(t, tt.home+"parked", after.at.Path)
			assert.Contains(t, after.text(), "Nothing is parked")
		})
	}
}

func TestAFailureSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	s, _, orders := troubled(t)
	for _, tt := range []struct {
		method, address string
		status          int
		want            string
	}{
		{http.MethodGet, "?window=9000h", http.StatusBadRequest, "must be one of"},
		{http.MethodGet, "parked?after=x", http.StatusBadRequest, "not a cursor"},
		{http.MethodGet, "trace?q=%00", http.StatusBadRequest, "NUL"},
		{http.MethodGet, "saga", http.StatusBadRequest, "saga id is required"},
		{http.MethodGet, "saga?id=gone", http.StatusNotFound, "It is not here"},
		{http.MethodGet, "payload?id=gone", http.StatusNotFound, "It is not here"},
		{http.MethodGet, "sagas/", http.StatusNotFound, "no such page"},
		{http.MethodPost, "sagas", http.StatusMethodNotAllowed, "only GET"},
		{http.MethodPost, "replay?id=gone", http.StatusNotFound, "It is not here"},
		{http.MethodPost, orders[3], http.StatusConflict, "has already failed"},
	} {
		v := request(t, s.Console, tt.method, "/ops/"+tt.address)
		assert.Equal(t, tt.status, v.Code, tt.address)
		assert.Contains(t, v.text(), tt.want, tt.address)
	}

	unmigrated := request(t, consoleshop.Mount(t, testdb.Empty(t, testdb.SQLite), anyone, console.Config{}), http.MethodGet, "/ops/")
	assert.Equal(t, http.StatusInternalServerError, unmigrated.Code)
	assert.Contains(t, unmigrated.text(), "call DB.Migrate")
}
