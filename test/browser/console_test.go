package browser

import (
	"errors"
	"fmt"
	"html"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/payouts"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// browse returns a new shop, and a tab at its console's overview.
func browse(t *testing.T) (s *consoleshop.Shop, tab *Tab, home string) {
	s = consoleshop.New(t, testdb.New(t, testdb.SQLite))
	server := httptest.NewServer(s.Console)
	t.Cleanup(server.Close)
	home = server.URL + "/ops/"
	return s, startChromium(t).Open(home), home
}

// source returns a page's HTML without the browser. Like any view, it adds a sample to the charts.
func source(t *testing.T, s *consoleshop.Shop, page string) string {
	t.Helper()
	w := httptest.NewRecorder()
	s.Console.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/ops/"+page, nil))
	require.Equal(t, http.StatusOK, w.Code, w.Body.String())
	return w.Body.String()
}

func click(tab *Tab, selector string) { tab.Do(chromedp.Click(chromedp.CSS(selector))) }

func TestAnOperatorMendsARequestInABrowser(t *testing.T) {
	t.Parallel()
	s, tab, home := browse(t)
	s.Open(t)
	s.Place(t, "pay/42", "order-1")
	s.AwaitInt(t, 1, consoleshop.ParkedSQL)
	s.AwaitInt(t, 1, consoleshop.SagasSQL, "stuck")
	s.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`) // or a page could reload under a click

	tab.Do(chromedp.SetValue(chromedp.CSS("[name=q]"), "pay/42"))
	click(tab, "[role=search] button")
	tab.AwaitText(".is-consume", "no account for order-1")
	tab.AwaitText(".is-saga", "API key has expired")
	assert.Equal(t, "grid", run(tab, chromedp.Evaluate[string](`getComputedStyle(document.querySelector("main")).display`)),
		"the policy lets the style sheet in")

	s.Fixed.Store(true)
	click(tab, ".is-consume button")
	tab.AwaitText(".is-consume .badge", "done")
	click(tab, ".is-saga button")
	tab.AwaitText(".is-saga .badge", "undone")
	tab.AwaitText("h1", "nothing to fix")
	assert.Equal(t, 1, s.Int(t, `SELECT count(*) FROM {dedup_marks} WHERE state = 'done'`))
	assert.Equal(t, 1, s.Int(t, consoleshop.SagasSQL, "undone"))

	// A discard asks first.
	s.Fixed.Store(false)
	s.Park(t, onceward.Message{ID: "a/b", Topic: "<i>stray</i>"})
	click(tab, `nav [href="./parked"]`)
	tab.AwaitText(".name a", "<i>stray</i>")
	click(tab, ".name a")
	tab.AwaitText("h1", "<i>stray</i>")
	click(tab, "[popovertarget]")
	tab.AwaitText("#ask", "Discard this message?")
	assert.Equal(t, 1, s.Int(t, consoleshop.ParkedSQL))
	click(tab, "#ask .danger")
	tab.AwaitText(".empty", "Nothing is parked")

	// A signal is sent from the saga's page, which follows it.
	id := payouts.Open(t, s.DB).Start(payouts.Payout{Key: "payout-1", CoolOff: time.Hour})
	tab.Do(chromedp.Navigate(home + "saga?id=" + id))
	click(tab, "[popovertarget=signal]")
	tab.Do(chromedp.SetValue(chromedp.CSS("#signal textarea"), `{"OK": true}`))
	click(tab, "#signal .primary")
	tab.AwaitText(".signals", "used")
	tab.AwaitText(".tree", "waits for its sleep to end")
}

func TestScreenshots(t *testing.T) {
	if os.Getenv("ONCEWARD_TEST_SCREENSHOTS") == "" {
		t.Skip("set ONCEWARD_TEST_SCREENSHOTS to a folder for pictures of every page")
	}
	s, tab, home := browse(t)
	scheme := "light"
	shoot := func(prefix string, pages map[string]string) {
		for name, page := range pages {
			tab.Do(chromedp.Navigate(home + page))
			tab.AwaitText("footer", "Changes are allowed")
			run(tab, chromedp.Evaluate[string](`document.documentElement.style.colorScheme = "`+scheme+`"`))
			tab.Screenshot("console-" + prefix + name)
		}
	}
	tab.Do(chromedp.EmulateViewport(1160, 600))
	shoot("empty-", map[string]string{"overview": "", "parked": "parked", "sagas": "sagas", "trace": "trace?q=pay-1", "problem": "saga?id=gone"})

	// An hour in which the relay fell behind, and caught up.
	s.Core().Advance(-time.Hour)
	for minute := range 60 {
		surge := math.Exp(-math.Pow(float64(minute-38)/6, 2))
		backlog := make([]onceward.Message, 8+minute*minute%7+int(160*surge))
		for i := range backlog {
			backlog[i].Topic = "t"
		}
		s.Enqueue(t, backlog...)
		source(t, s, "sagas")
		s.Exec(t, `DELETE FROM {outbox}`)
		s.Timings(t, "ledger", 20, time.Duration(minute), time.Duration(3+minute*minute%5+int(40*surge))*time.Millisecond)
		s.Core().Advance(59 * time.Second)
	}
	brokenshop.Retry(t, s.DB, onceward.Unavailable(errors.New("dial mail relay: connection refused")), onceward.Message{ID: "mail-1", Topic: "mail.send", Key: "order-1040"})
	retrying := brokenshop.RetrySaga(t, s.DB, "payout-77", "the bank is closed")
	s.Core().Advance(time.Minute)
	s.Slowness = 20 * time.Millisecond
	s.Open(t)
	id := s.Place(t, "pay-7f3a9c", "order-1042")
	for i := range 4 {
		_, err := s.Checkout.Do(t.Context(), "order-"+strconv.Itoa(1043+i), consoleshop.Order{Cents: 1200, Currency: "EUR"})
		require.NoError(t, err)
		s.Park(t, onceward.Message{ID: fmt.Sprint("evt_", 9000+i), Topic: "refund.issued", Key: fmt.Sprint("order-", 900+i), Payload: []byte("\x0a\x05order\x10\xa4\x26\xff")})
	}
	s.Enqueue(t, onceward.Message{Topic: "invoice.issued"})
	s.AwaitInt(t, 5, consoleshop.ParkedSQL)
	s.AwaitInt(t, 1, consoleshop.HeldSQL)
	s.AwaitInt(t, 1, consoleshop.SagasSQL, "stuck")
	link := regexp.MustCompile(`href="./(message[^"]*)"`).FindStringSubmatch(source(t, s, "trace?q=pay-7f3a9c"))
	require.NotNil(t, link)
	pages := map[string]string{
		"overview": "", "parked": "parked", "sagas": "sagas", "saga": "saga?id=" + id, "trace": "trace?q=pay-7f3a9c",
		"message": html.UnescapeString(link[1]), "outbox": "outbox", "outbox-message": "outbox-message?id=mail-1", "saga-retrying": "saga?id=" + retrying,
	}
	shoot("", pages)
	scheme = "dark"
	shoot("dark-", pages)
	shoot("dark-", map[string]string{"binary": "message?group=ledger&id=evt_9000"})
	click(tab, "[popovertarget]")
	tab.Screenshot("console-dark-discard")
	tab.Do(chromedp.EmulateViewport(390, 700))
	shoot("phone-", pages)

	service := payouts.Open(t, s.DB)
	waiting := service.Start(payouts.Payout{Key: "payout-80", CoolOff: time.Hour})
	stuck := service.Start(payouts.Payout{Key: "payout-81", Legs: 3, Closed: true})
	service.Approve("payout-80", "approve-80")
	service.Approve("payout-81", "approve-81")
	service.Reaches(waiting, saga.StatusWaiting, "check")
	service.Reaches(stuck, saga.StatusStuck, "pay")
	scheme = "light"
	tab.Do(chromedp.EmulateViewport(1160, 600))
	shoot("payout-", map[string]string{"sagas": "sagas", "stuck": "saga?id=" + stuck, "trace": "trace?q=approve-80"})
	shoot("payout-", map[string]string{"waiting": "saga?id=" + waiting})
	click(tab, "[popovertarget=signal]")
	tab.Screenshot("console-payout-signal")
}
