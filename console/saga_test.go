package console_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/console"
	"github.com/onceward/onceward/internal/testkit/brokenshop"
	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/payouts"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func withPayouts(t *testing.T) (*shop, *payouts.Service) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	return s, payouts.Open(t, s.DB)
}

// signal fills in the page's form for a signal, and posts it to h.
func (v visit) signal(h http.Handler, value, id string) visit {
	v.t.Helper()
	form := url.Values{"name": {v.first(`<option value="(.*?)"`)}, "value": {value}, "signal-id": {id}}
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/ops/"+v.first(`action="\./(signal\?[^"]*)"`), strings.NewReader(form.Encode()))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	h.ServeHTTP(w, r)
	return visit{w, v.t, h, r.URL, w.Body.String()}
}

func TestAWaitingSagaIsDrawnWithItsRelatives(t *testing.T) {
	s, service := withPayouts(t)
	id := service.Start(payouts.Payout{Key: "<i>p", CoolOff: time.Hour, Legs: 2, Closed: true})
	for _, page := range []string{"sagas", "saga?id=" + id, "trace?q=" + id} {
		assert.Regexp(t, `waits for the signal approval, until \S+ \S+ UTC \(in \d+ [hd]\)`, s.get(t, page).text(), page)
	}
	assert.Equal(t, "waiting", s.get(t, "trace?q="+id).first(`class="badge \w+">(.*?)<`))

	s.Core().Advance(payouts.Deadline)
	service.Reaches(id, saga.StatusStuck, "approve")
	page := s.get(t, "saga?id="+id)
	assert.Regexp(t, `passed its deadline.* keeps a signal that is sent now until it is resumed.* review skipped approve stuck`, page.text())
	page.signal(s.Console, `{"OK":true}`, "<i>ticket").ok().submit("resume").ok()

	service.Reaches(id, saga.StatusWaiting, "check")
	assert.Regexp(t, `It waits for its branches.* cool-off branch, from the step check waiting waits for its sleep to end.* audit .* skipped.* approval used <i>ticket`,
		s.get(t, "saga?id="+id).text())
	assert.Regexp(t, `Nothing needs attention.* Sagas under way 1 `, s.get(t, "").text())

	s.Core().Advance(time.Hour)
	service.Reaches(id, saga.StatusStuck, "pay")
	page = s.get(t, "saga?id="+id)
	assert.Regexp(t, `Resuming it resumes them.* 1 stuck, 4 done <i>p-leg-002 leg, from the step pay stuck credit the account is closed`, page.text())
	child := page.open(http.MethodGet, page.first(`href="(\./saga\?id=\w+)">&lt;i&gt;p-leg-002`)).ok()
	assert.Equal(t, "./saga?id="+id, child.first(`rel="up" href="(.*?)"`))
	trace := child.follow("trace")
	assert.Regexp(t, ` 1 to fix.* Step credit of <i>p-leg-002 failed`, trace.text())
	for _, v := range []visit{page, child, trace, s.get(t, "sagas")} {
		assert.NotContains(t, v.html, "<i>", v.at)
	}
}

func TestASignalsFormSendsOnce(t *testing.T) {
	s, service := withPayouts(t)
	id := service.Start(payouts.Payout{Key: "p"})
	service.Stop()
	page, readOnly := s.get(t, "saga?id="+id), consoleshop.Mount(t, s.DB, anyone, console.Config{})
	small := consoleshop.Mount(t, s.Reopen(t, store.Config{Limits: onceward.Limits{PayloadBytes: 64}}), anyone, console.Config{AllowChanges: true})
	assert.NotContains(t, request(t, readOnly, http.MethodGet, "/ops/saga?id="+id).ok().html, `method="post"`)
	for _, tt := range []struct {
		name         string
		form         visit
		console      http.Handler
		value        string
		status, sent int
	}{
		{"a read-only console refuses it", page, readOnly, `{}`, http.StatusForbidden, 0},
		{"a value that is not JSON is refused", page, s.Console, `yes`, http.StatusBadRequest, 0},
		{"a value that is too large is refused", page, small, strings.Repeat("1", 65), http.StatusBadRequest, 0},
		{"it is sent", page, s.Console, `{}`, http.StatusSeeOther, 1},
		{"a second click sends nothing", page, s.Console, `{}`, http.StatusSeeOther, 1},
		{"nor does the same form with another value", page, s.Console, `null`, http.StatusConflict, 1},
		{"a new form sends another", s.get(t, "saga?id="+id), s.Console, `{}`, http.StatusSeeOther, 2},
	} {
		assert.Equal(t, tt.status, tt.form.signal(tt.console, tt.value, "").Code, tt.name)
		assert.Equal(t, tt.sent, s.Int(t, `SELECT count(*) FROM {saga_signals}`), tt.name)
	}
	assert.NotEmpty(t, s.get(t, "saga?did=signal&id="+id).Header().Get("Refresh"), "the page follows the signal")
}

func TestAProcessSaysWhatItsCancelUndoes(t *testing.T) {
	s, service := withPayouts(t)
	for key, tt := range map[string]struct{ set, want string }{
		"bare":   {`flow = ''`, "Nothing is undone, because it had no cancel hook"},
		"hooked": {`flow = '{"cancel_hook":true}'`, "Its cancel hook will run."},
		"stuck":  {`status = 'stuck', plan = ' ', error = 'ask finance'`, "Nothing is undone"},
	} {
		id := service.Pay(key, key, key)
		s.Exec(t, `UPDATE {sagas} SET `+tt.set+` WHERE id = $1`, id)
		page := s.get(t, "saga?id="+id)
		assert.Contains(t, page.text(), "It ends at once. "+tt.want, key)
		assert.Equal(t, key == "stuck", strings.Contains(page.text(), "The process waits to be resumed ask finance"), key)
		assert.Contains(t, page.submit("cancel").ok().text(), "The process has ended. "+tt.want, key)
		assert.Contains(t, s.get(t, "trace?q="+id).text(), "Time-out release obsolete its saga has ended", key)
	}
}

func TestATraceThatMayHideTroubleClaimsNoHealth(t *testing.T) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	msgs := brokenshop.Messages("bulk", 201)
	for i := range msgs {
		msgs[i].Origin = onceward.Origin{CorrelationID: "import"}
	}
	s.Enqueue(t, msgs...)
	s.Exec(t, `INSERT INTO {lag} (created_at, failed_at, took, id, consumer_group, topic, correlation_id, error)
		VALUES ({now}, {now}, 0, 'elsewhere', 'g', 't', 'c', 'no')`)
	for id, want := range map[string]string{"import": "incomplete", "elsewhere": "a consumer failed"} {
		assert.Equal(t, want, s.get(t, "trace?q="+id).first(`class="badge \w+">(.*?)<`))
	}
}
