package main

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
)

func TestMain(m *testing.M) { exampletest.Main(m) }

var topology = exampletest.Topology{Exchange: "checkout", Queues: []string{"order-events"}, Redis: true}

const (
	key1         = "Idempotency-Key: one"
	initialStock = 100_000
)

func body(user string, qty int, method string) string {
	return fmt.Sprintf(`{"user_id":%q,"hub_id":"hub_1","items":[{"sku":"sku_101","qty":%d}],"payment_method":%q}`, user, qty, method)
}

// post asks again, as a client should, if the service gave up waiting for the saga.
func post(t *testing.T, p *proctest.Process, path, body string, headers ...string) tour.Response {
	for deadline := time.Now().Add(exampletest.Patience); ; {
		sent := time.Now()
		res, err := exampletest.Send(http.MethodPost, p.URL()+path, body, headers...)
		if err != nil || res.Status != http.StatusServiceUnavailable || time.Since(sent) < longestWait || sent.After(deadline) {
			assert.NoError(t, err)
			return res
		}
	}
}

func get(t *testing.T, p *proctest.Process, path string) tour.Response {
	res, err := exampletest.Send(http.MethodGet, p.URL()+path, "")
	require.NoError(t, err)
	return res
}

func stock(t require.TestingT, parts exampletest.Parts) (n int) {
	require.NoError(t, parts.SQL.QueryRow("SELECT available FROM inventory WHERE sku = 'sku_101'").Scan(&n))
	return n
}

func TestTheTourPassesAndCanRunAgain(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		for range 2 {
			out, err := parts.Run(t)
			require.NoError(t, err, out)
			assert.Contains(t, out, "undone  reserve_inventory")
		}
		parts.Exec(t, "UPDATE inventory SET available = 1")
		out, err := parts.Run(t)
		require.Error(t, err)
		assert.Contains(t, out, "surprise in step 1: the status is 422, want 201")
	})
}

func TestCheckout(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		p := parts.Serve(t, "-webhook-secret", "shared")
		for _, promise := range []struct {
			name string
			test func(*testing.T, exampletest.Parts, *proctest.Process)
		}{
			{"every outcome replays", testOutcomes},
			{"duplicates at once make one order", testDuplicates},
			{"a cart is the same however it is written", testSpellings},
			{"bad input is refused by name and keeps its key free", testBadInput},
			{"a webhook is recorded once, if it is signed", testWebhook},
			{"the last items are sold once", testLastItems},
		} {
			t.Run(promise.name, func(t *testing.T) { promise.test(t, parts, p) })
		}
		assert.Equal(t, 404, post(t, p, "/gateway/refund", "{}", key1).Status, "participants are not public")
		require.NoError(t, p.Terminate())
	})
}

func testOutcomes(t *testing.T, parts exampletest.Parts, p *proctest.Process) {
	// They share a key, which is scoped by the user.
	for _, tc := range []struct {
		user, body, answer, order string
		status, sold, events      int
	}{
		{"paid", body("paid", 2, ""), `"status":"confirmed","total":15.99}`, "confirmed", 201, 2, 2},
		{"poor", body("poor", 2, "declined"), `{"error":{"code":"PAYMENT_FAILED","message":"Card declined"}}`, "cancelled", 402, 0, 2},
		{"greedy", body("greedy", 1<<62, "ok"), `"OUT_OF_STOCK"`, "", 422, 0, 0},
		{"mixed", strings.Replace(body("mixed", 1, "ok"), "[", `[{"sku":"sku_999","qty":1},`, 1), "does not have 1 of sku_999", "", 422, 0, 0},
	} {
		before := stock(t, parts)
		first, again := post(t, p, "/checkout", tc.body, key1), post(t, p, "/checkout", tc.body, key1)
		assert.Equal(t, tc.status, first.Status, first.Body)
		assert.Contains(t, first.Body, tc.answer)
		assert.Empty(t, first.Header.Get("Idempotent-Replayed"))
		assert.Equal(t, []any{tc.status, first.Body, "true"}, []any{again.Status, again.Body, again.Header.Get("Idempotent-Replayed")})

		assert.Equal(t, fmt.Sprint(before-tc.sold), get(t, p, "/inventory/hub_1/sku_101").Field("data.available"))
		assert.Equal(t, fmt.Sprint(min(tc.sold, 1)), get(t, p, "/gateway/charges?user_id="+tc.user).Field("data.#"))
		if tc.order == "" {
			assert.Zero(t, parts.Count(t, "orders WHERE user_id = '"+tc.user+"'"))
			continue
		}
		var id string
		require.NoError(t, parts.SQL.QueryRow("SELECT id FROM orders WHERE user_id = $1", tc.user).Scan(&id))
		parts.AwaitCount(t, "order_events WHERE order_id = '"+id+"'", tc.events)
		order := get(t, p, "/orders/"+id)
		assert.Equal(t, tc.order, order.Field("data.status"))
		assert.Contains(t, order.Field("data.events"), "order."+tc.order)
	}
}

func testDuplicates(t *testing.T, parts exampletest.Parts, p *proctest.Process) {
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() {
			assert.Contains(t, []int{201, 409}, post(t, p, "/checkout", body("eager", 1, "ok"), key1).Status)
		})
	}
	wg.Wait()
	assert.Equal(t, 1, parts.Count(t, "orders WHERE user_id = 'eager'"))
	assert.Equal(t, 1, parts.Count(t, "charges WHERE user_id = 'eager'"))
}

func testSpellings(t *testing.T, _ exampletest.Parts, p *proctest.Process) {
	first := post(t, p, "/checkout", `{"user_id":"顧客'1","hub_id":"hub_1","items":[{"sku":"sku_101","qty":1},{"sku":"sku_101","qty":2}]}`, key1)
	require.Equal(t, "22.49", first.Field("data.total"), first.Body)
	again := post(t, p, "/checkout", "\uFEFF{\r\n"+`"payment_method":"OK", "items":[{"qty":2,"sku":"sku_101"},{"qty":1,"sku":" sku_101"}],
		"hub_id":"hub_1 ", "user_id":"\u9867客'1"}`, `Idempotency-Key: "one"`)
	assert.Equal(t, first.Body, again.Body)
	assert.Equal(t, "22.49", get(t, p, "/gateway/charges?user_id=%E9%A1%A7%E5%AE%A2%271").Field("data.0.amount"))
}

func testBadInput(t *testing.T, _ exampletest.Parts, p *proctest.Process) {
	good := body("clumsy", 1, "ok")
	for _, tc := range []struct {
		old, new, cause string
		status          int
	}{
		{good, "", "empty", 400},
		{"}]", "}", "not JSON", 400},
		{"clumsy", " ", "user_id is required", 400},
		{"clumsy", strings.Repeat("u", 256), "user_id has 256 bytes", 400},
		{"clumsy", `a\u001b`, "control characters", 400},
		{"clumsy", "caf\xe9", "not valid UTF-8", 415},
		{"hub_id", "hub", "hub_id is required", 400},
		{"items", "things", "items has 0 entries", 400},
		{"sku_101", "", "items[0].sku is required", 400},
		{":1", ":-1", "items[0].qty", 400},
		{":1", ":1.5", "qty must be a whole number", 400},
		{":1", ":1.0", "no point or exponent", 400},
		{`"ok"`, `"cash"`, "payment_method", 400},
	} {
		res := post(t, p, "/checkout", strings.Replace(good, tc.old, tc.new, 1), key1)
		assert.Equal(t, tc.status, res.Status, res.Body)
		assert.Contains(t, res.Field("error.message"), tc.cause)
	}
	assert.Equal(t, "KEY_REQUIRED", post(t, p, "/checkout", good).Field("error.code"))
	assert.Equal(t, 400, post(t, p, "/checkout", good, "Idempotency-Key: "+strings.Repeat("k", 256)).Status)
	assert.Equal(t, 201, post(t, p, "/checkout", good, key1).Status)

	for path, status := range map[string]int{
		"/orders/ord_none": 404, "/orders/%00": 400, "/inventory/hub_9/sku_101": 404, "/inventory/%ff/x": 400, "/gateway/charges": 400,
	} {
		assert.Equal(t, status, get(t, p, path).Status, path)
	}
}

func testWebhook(t *testing.T, parts exampletest.Parts, p *proctest.Process) {
	for i, tc := range []struct {
		name, prefix, amount, secret string
		status, cents                int
	}{
		{"as documented", "", "15.99", "shared", 200, 1599},
		{"an amount that a float has only nearly", "", "0.29", "shared", 200, 29},
		{"a byte-order mark", "\uFEFF", "16", "shared", 200, 1600},
		{"another secret", "", "15.99", "other", 401, 0},
		{"a fraction of a cent", "", "15.999", "shared", 400, 0},
		{"a negative amount", "", "-1", "shared", 400, 0},
		{"not JSON", "=", "1", "shared", 400, 0},
	} {
		notice := fmt.Sprintf(`%s{"event":"payment.succeeded","order_id":"ord_%d","amount":%s}`, tc.prefix, i, tc.amount)
		for range 2 {
			assert.Equal(t, tc.status, post(t, p, "/webhook/payment", notice, signature(tc.secret, notice)).Status, tc.name)
		}
		var sum int
		require.NoError(t, parts.SQL.QueryRow("SELECT coalesce(sum(amount), 0) FROM order_events WHERE order_id = $1", fmt.Sprint("ord_", i)).Scan(&sum))
		assert.Equal(t, tc.cents, sum, tc.name)
	}
	const noAmount = `{"event":"payment.succeeded","order_id":"ord_x"}`
	refusal := post(t, p, "/webhook/payment", noAmount, signature("shared", noAmount))
	assert.Equal(t, 400, refusal.Status)
	assert.Contains(t, refusal.Body, "amount is required")
}

func testLastItems(t *testing.T, parts exampletest.Parts, p *proctest.Process) {
	parts.Exec(t, "UPDATE inventory SET available = 7")
	var wg sync.WaitGroup
	for i := range 10 {
		wg.Go(func() {
			assert.Contains(t, []int{201, 422}, post(t, p, "/checkout", body("rush", 2, "ok"), fmt.Sprint(key1, i)).Status)
		})
	}
	wg.Wait()
	assert.Equal(t, 1, stock(t, parts))
	assert.Equal(t, 3, parts.Count(t, "charges WHERE user_id = 'rush'"))
}
