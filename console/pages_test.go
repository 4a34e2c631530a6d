package console_test

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/consoleshop"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// onEachStore runs test on a new shop in every SQL store.
func onEachStore(t *testing.T, test func(*testing.T, *shop)) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) { test(t, newShop(t, db)) })
}

func TestARequestIsFoundAndMended(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		for page, want := range map[string]string{
			"": "Nothing needs attention", "parked": "Nothing is parked", "sagas": "No sagas yet",
			"trace": "Follow one request", "trace?q=key-1": "Nothing is known of key-1",
		} {
			assert.Contains(t, s.get(t, page).text(), want)
		}

		s.Open(t)
		s.Place(t, "key-1", "order-1")
		s.AwaitInt(t, 1, consoleshop.ParkedSQL)
		s.AwaitInt(t, 1, consoleshop.SagasSQL, "stuck")
		assert.Equal(t, []string{"1 checkout saga stuck", "1 message parked by ledger"}, s.get(t, "").all(`<strong>(.*?)<`))

		trace := s.get(t, "trace?q=+key-1+")
		assert.Regexp(t, `2 to fix.* Request order.place done.* Consumer ledger on order.placed parked.* no account for order-1`, trace.text())
		assert.Contains(t, trace.follow("message").text(), `"sku": "kettle"`)
		stuck := trace.follow("saga")
		assert.Contains(t, stuck.text(), "reserve-stock done charge-card undo stuck hold-slot undone book-courier failed send-receipt not run")
		assert.Contains(t, stuck.text(), `"cents": 4900`)
		assert.Equal(t, []string{"good", "good", "good", "bad", "back", "bad"}, stuck.all(`<svg class="(\w+)"`), "the timeline's bars")
		assert.NotContains(t, stuck.html, "./cancel", "it has already turned back")

		s.Fixed.Store(true)
		assert.Contains(t, trace.submit("replay").ok().text(), "will be tried again")
		assert.Contains(t, trace.submit("resume").ok().text(), "was resumed")
		s.AwaitInt(t, 1, `SELECT count(*) FROM {dedup_marks} WHERE state = 'done'`)
		s.AwaitInt(t, 1, consoleshop.SagasSQL, "undone")
		s.AwaitInt(t, 0, `SELECT count(*) FROM {outbox}`)
		settled := s.get(t, "trace?q=key-1&did=resume")
		assert.Contains(t, settled.text(), "nothing to fix")
		assert.Empty(t, settled.Header().Get("Refresh"))
		assert.Equal(t, http.StatusNotFound, trace.submit("replay").Code, "a second click")
		assert.Equal(t, http.StatusConflict, trace.submit("resume").Code, "a second click")
	})
}

func TestTheOutboxsMessagesAreDiscardedAndReplayed(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		s.Open(t)
		s.Enqueue(t, onceward.Message{ID: "a", Topic: "stray"}, onceward.Message{ID: "b", Topic: "stray", Key: "k"})
		s.AwaitInt(t, 2, consoleshop.HeldSQL)
		s.Enqueue(t, onceward.Message{ID: "c", Topic: "order.placed", Key: "k"})
		assert.Regexp(t, `held back .* It waits behind b`, s.get(t, "trace?q=c").text())
		s.Fixed.Store(true)
		list := s.get(t, "").follow("parked").follow("message").submit("discard").ok()
		assert.Contains(t, list.submit("replay").ok().text(), "Nothing is parked")
		s.AwaitInt(t, 1, `SELECT count(*) FROM {dedup_marks} WHERE id = 'c'`)
		assert.Equal(t, []string{"b", "c"}, testdb.Column[string](t, s.DB, `SELECT id FROM {dedup_marks} ORDER BY id`))
	})
}

func TestASagaIsCancelled(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		_, err := s.Checkout.Start(t.Context(), "order-1", consoleshop.Order{})
		require.NoError(t, err)
		page := s.get(t, "sagas").follow("saga")
		assert.Contains(t, page.text(), "reserve-stock running charge-card to do")
		assert.Empty(t, page.Header().Get("Refresh"))

		page = page.submit("cancel").ok()
		assert.NotEmpty(t, page.Header().Get("Refresh"), "the page follows the order")
		assert.NotContains(t, page.html, "./cancel")
		s.Open(t)
		s.AwaitInt(t, 1, consoleshop.SagasSQL, "undone")
		assert.Contains(t, s.get(t, "sagas").follow("saga").text(), "reserve-stock cancelled charge-card not run")
	})
}

func TestAProcessShowsItsMessagesAndIsCancelled(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		billing, err := saga.NewProcess(s.Worker, "billing", []saga.Route[consoleshop.Order]{
			saga.StartOn("meter.read", func(consoleshop.Order) string { return "bill-1" }, func(context.Context, *saga.Turn[consoleshop.Order], consoleshop.Order) error { return nil }),
		}, saga.ProcessConfig[consoleshop.Order]{})
		require.NoError(t, err)
		require.NoError(t, billing.Handle(t.Context(), onceward.Message{ID: "m", Topic: "meter.read", Payload: []byte(`{}`)}))

		page := s.get(t, "sagas?status=waiting").follow("saga")
		assert.Regexp(t, `Nothing is undone.* meter.read handled`, page.text())
		assert.Contains(t, page.follow("trace").text(), "The saga receives meter.read handled")
		assert.Contains(t, page.submit("cancel").ok().text(), "billing bill-1 cancelled")
	})
}

// collect returns what pattern finds on each page of a list in turn.
func collect(v visit, pattern string) (found []string, pages int) {
	for pages = 1; ; pages++ {
		found = append(found, v.all(pattern)...)
		next := v.all(`rel="next" href="([^"]*)"`)
		if next == nil {
			return found, pages
		}
		v = v.open(http.MethodGet, next[0]).ok()
	}
}

func TestListsArePagedAndKeepTheirFilter(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		// The one that the filter leaves out would be on the last page.
		_, err := s.Checkout.Start(t.Context(), "odd", consoleshop.Order{Currency: "ISK"})
		require.NoError(t, err)
		var names []string
		for i := range 52 {
			names = append(names, fmt.Sprint("n", i))
			s.Park(t, onceward.Message{ID: names[i], Topic: "t"})
			_, err := s.Checkout.Start(t.Context(), names[i], consoleshop.Order{})
			require.NoError(t, err)
		}
		s.Enqueue(t, onceward.Message{ID: "odd", Topic: "stray"})
		s.Open(t)
		s.AwaitInt(t, 1, consoleshop.HeldSQL)
		s.AwaitInt(t, 52, consoleshop.SagasSQL, "done")
		s.AwaitInt(t, 1, consoleshop.SagasSQL, "stuck")
		id := testdb.Column[string](t, s.DB, `SELECT id FROM {sagas} WHERE key = 'odd'`)[0]
		s.Exec(t, `INSERT INTO {saga_history} (at, saga_id, event, step, error) SELECT {now}, $1, 'undo_failed', 'again', key FROM {sagas}`, id)

		const letter, instance, event = `<small class="id">(.*?)<`, `href="./saga\?[^>]*>(.*?)<`, `<pre>(n\d+)<`
		odd := []string{"odd"}
		for _, tt := range []struct {
			address, pattern string
			want             []string
			pages            int
		}{
			{"parked", letter, slices.Concat(odd, names), 2},
			{"parked?group=ledger", letter, names, 2},
			{"parked?from=outbox", letter, odd, 1},
			{"parked?group=other", letter, nil, 1},
			{"sagas", instance, slices.Concat(odd, names), 2},
			{"sagas?status=done&kind=checkout", instance, names, 2},
			{"sagas?status=stuck", instance, odd, 1},
			{"sagas?kind=other", instance, nil, 1},
			{"saga?id=" + id, event, names, 2},
		} {
			found, pages := collect(s.get(t, tt.address), tt.pattern)
			assert.ElementsMatch(t, tt.want, found, tt.address)
			assert.Equal(t, tt.pages, pages, tt.address)
		}
	})
}

func TestUsersTextStaysTextAndWorksInLinks(t *testing.T) {
	onEachStore(t, func(t *testing.T, s *shop) {
		s.Open(t)
		for i, tt := range []struct{ text, shown string }{
			{`"><i>x</i><script>'`, `"><i>x</i><script>'`},
			{"../a//b?c=d&e#f%2F+ g", "../a//b?c=d&e#f%2F+ g"},
			{"注文/طلب/🧾", "注文/طلب/🧾"},
			{"a\r\n\x1b\u202eb", `a\r\n\x1b\u202eb`},
		} {
			x := tt.text
			ctx := onceward.WithOrigin(t.Context(), onceward.Origin{CorrelationID: x})
			s.Park(t, onceward.Message{ID: x, Topic: x, Key: x, Headers: map[string]string{x: x}, Payload: []byte(x), Origin: onceward.OriginFrom(ctx)})
			_, err := s.Checkout.Start(ctx, x, consoleshop.Order{Currency: x})
			require.NoError(t, err)
			s.AwaitInt(t, i+1, consoleshop.SagasSQL, "done")

			message := s.get(t, "parked").follow("message")
			trace := message.follow("trace")
			assert.Equal(t, x, trace.at.Query().Get("q"))
			for _, v := range []visit{s.get(t, "parked"), message, trace, s.get(t, "sagas"), trace.follow("saga"), s.get(t, "trace?q=no"+url.QueryEscape(x))} {
				assert.Contains(t, v.text(), tt.shown, v.at)
				assert.NotRegexp(t, `<i>|<script`, v.html, v.at)
			}
			assert.Equal(t, x, message.follow("payload").html)
			assert.Contains(t, message.submit("discard").ok().text(), "Nothing is parked")
		}
	})
}

func TestAnyPayloadIsShownSafelyAndDownloadsWhole(t *testing.T) {
	t.Parallel()
	s := newShop(t, testdb.New(t, testdb.SQLite))
	for _, tt := range []struct {
		name    string
		payload []byte
		want    string
	}{
		{"JSON keeps its numbers", []byte(`{"n":12345678901234567890.10}`), `{ "n": 12345678901234567890.10 } 29 bytes of JSON.`},
		{"binary is in hex", []byte("\xff\x00<b>"), "ff 00 3c 62 3e |..<b>| 5 bytes of binary."},
		{"huge binary is cut", bytes.Repeat([]byte{0xff}, 1<<20), "1,048,576 bytes of binary. Only the start is shown."},
		{"huge text is cut between characters", []byte(strings.Repeat("語", 1<<18)), "語… 786,432 bytes of text. Only the start is shown."},
		{"deep JSON is not indented", []byte(strings.Repeat("[", 9000) + strings.Repeat("]", 9000)), "18,000 bytes of text."},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s.Park(t, onceward.Message{ID: tt.name, Topic: "t", Payload: tt.payload})
			page := s.get(t, "message?group=ledger&id="+url.QueryEscape(tt.name))
			assert.Contains(t, page.text(), tt.want)
			assert.Less(t, len(page.html), 64<<10)
			file := page.follow("payload")
			assert.True(t, bytes.Equal(tt.payload, file.Body.Bytes()))
			assert.Equal(t, "application/octet-stream", file.Header().Get("Content-Type"))
			assert.Contains(t, file.Header().Get("Content-Disposition"), "attachment")
		})
	}
}
