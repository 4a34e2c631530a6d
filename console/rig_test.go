package console_test

import (
	"context"
	"errors"
	"html"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

var quiet = store.Config{Logger: slog.New(slog.DiscardHandler)}

func anyone(*http.Request) error { return nil }

func mount(t *testing.T, db *testdb.DB, authorize func(*http.Request) error, cfg console.Config) http.Handler {
	t.Helper()
	c, err := console.New(db.Store, authorize, cfg)
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.Handle("/ops/", http.StripPrefix("/ops", c))
	return mux
}

type order struct {
	Cents    int    `json:"cents"`
	Currency string `json:"currency"`
}

// shop is a service whose ledger and refunds are broken until it is fixed.
type shop struct {
	*testdb.DB
	console  http.Handler
	fixed    atomic.Bool
	slowness time.Duration // of each step, to give a picture's bars a width
	ledger   *dedup.Consumer
	worker   *saga.Worker[testdb.Tx]
	checkout *saga.Saga[order, testdb.Tx]
}

func newShop(t *testing.T, db *testdb.DB) *shop {
	t.Helper()
	s := &shop{DB: db.Reopen(t, quiet)}
	s.console = mount(t, s.DB, anyone, console.Config{AllowChanges: true})
	broken := func(why string) error {
		if s.fixed.Load() {
			return nil
		}
		return onceward.Permanent(errors.New(why))
	}
	var err error
	s.ledger, err = dedup.NewConsumer(s.Store, "ledger", func(_ context.Context, _ testdb.Tx, m onceward.Message) error {
		return broken("post entry: no account for " + m.Key)
	}, dedup.Config{})
	require.NoError(t, err)

	s.worker, err = saga.NewWorker(s.Store, saga.WorkerConfig{})
	require.NoError(t, err)
	call := func(fn func(*order) error) saga.Action[order] {
		return saga.Call(func(_ context.Context, _ string, o *order) error {
			time.Sleep(s.slowness + rand.N(3*s.slowness+1))
			return fn(o)
		})
	}
	fine := call(func(*order) error { return nil })
	s.checkout, err = saga.New(s.worker, "checkout", []saga.Step[order]{
		{Name: "reserve-stock", Do: fine, Undo: fine},
		{Name: "charge-card", Do: fine, Undo: call(func(*order) error { return broken("refund: the gateway's API key has expired") })},
		{Name: "hold-slot", Do: fine, Undo: fine},
		{Name: "book-courier", Do: call(func(o *order) error {
			if o.Currency == "ISK" {
				return onceward.Permanent(errors.New("no courier serves this address"))
			}
			return nil
		})},
		{Name: "send-receipt", Do: fine},
	}, saga.Config{})
	require.NoError(t, err)
	return s
}

// open starts the shop's background parts. Its relay parks all but order.placed.
func (s *shop) open(t *testing.T) {
	t.Helper()
	relay, err := outbox.NewRelay(s.Store, onceward.Handler(func(ctx context.Context, m onceward.Message) error {
		if m.Topic != "order.placed" && !s.fixed.Load() {
			return onceward.Permanent(errors.New("no queue takes this topic"))
		}
		return s.ledger.Handle(ctx, m)
	}), outbox.RelayConfig{})
	require.NoError(t, err)
	testdb.Start(t, relay.Run)
	testdb.Start(t, s.ledger.Run)
	testdb.Start(t, s.worker.Run)
}

// place makes a request that will park a message and stick a saga, and returns the saga's id.
func (s *shop) place(t *testing.T, key, orderID string) string {
	t.Helper()
	place, err := idempotency.NewAtomic[string](s.Store, "order.place", idempotency.Config{})
	require.NoError(t, err)
	req := idempotency.Request{Scope: "tenant-7", Key: key, Fingerprint: idempotency.FingerprintOf(orderID)}
	result, err := place.Do(t.Context(), req, func(ctx context.Context, tx testdb.Tx) (string, []onceward.Message, error) {
		id, err := s.checkout.StartTx(ctx, tx, orderID, order{4900, "ISK"})
		return id, []onceward.Message{{
			Topic: "order.placed", Key: orderID, Headers: map[string]string{"content-type": "application/json"},
			Payload: []byte(`{"cents":4900,"currency":"ISK","lines":[{"sku":"kettle","units":1}]}`),
		}}, err
	})
	require.NoError(t, err)
	return result.Value
}

func (s *shop) enqueue(t *testing.T, messages ...onceward.Message) {
	t.Helper()
	require.NoError(t, s.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
		return outbox.New(s.Store).Enqueue(ctx, tx, messages...)
	}))
}

func (s *shop) park(t *testing.T, m onceward.Message) {
	t.Helper()
	require.NoError(t, s.ledger.Handle(t.Context(), m))
}

const (
	parkedSQL = `SELECT count(*) FROM {dedup_marks} WHERE state = 'parked'`
	heldSQL   = `SELECT count(*) FROM {outbox_held} WHERE state = 'parked'`
	sagasSQL  = `SELECT count(*) FROM {sagas} WHERE status = $1`
)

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
	return request(t, s.console, http.MethodGet, "/ops/"+page).ok()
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
