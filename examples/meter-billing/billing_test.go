package main_test

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/store"
)

var (
	paid      = outcome{status: "succeeded", kept: 1250}
	cancelled = outcome{status: "failed", reason: "cancelled"}
	timedOut  = outcome{status: "failed", reason: "timeout"}
)

func TestTheTourPasses(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		require.NoError(t, parts.Store(t, store.Config{}).Migrate(t.Context())) // so that the test can watch from the start
		proctest.Build(t, ".")
		var touring sync.WaitGroup
		defer touring.Wait()
		touring.Go(func() {
			out, err := parts.Run(t, never)
			if assert.NoError(t, err, out) {
				assert.Contains(t, out, `"reason":"timeout","refunded":true`)
			}
		})
		outwait(t, parts, 2)
	})
}

// outwait stands in for the hours in which n bills time out, and then the late
// payment of one of them arrives. In real time, either could overtake the other.
func outwait(t *testing.T, parts exampletest.Parts, n int) {
	t.Helper()
	const delayed = "onceward_outbox_held WHERE state = 'delayed'"
	parts.AwaitCount(t, delayed, 1)
	require.Equal(t, 1, parts.Count(t, delayed+" AND due_at > (SELECT max(fires_at) FROM onceward_saga_timeouts WHERE key = onceward_outbox_held.key)"),
		"the payment is due after its bill's time-out")
	parts.AwaitCount(t, "onceward_saga_timeouts t JOIN bills b ON b.id = t.key WHERE b.status = 'created'", n)
	parts.Exec(t, timeOutsFallDue)
	parts.AwaitCount(t, "bills WHERE reason = 'timeout'", n)
	parts.Exec(t, "UPDATE onceward_outbox_held SET due_at = created_at WHERE state = 'delayed'")
}

func TestASilentPaymentTimesOutByTheClock(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		r := serve(t, parts, "-timeout=100ms")
		r.await(t, r.create(t, "silent"), timedOut)
	})
}

func TestABillEndsOnceAndKeepsMoneyOnlyIfItSucceeds(t *testing.T) {
	t.Parallel()
	// Each case returns a bill, which ends as it wants.
	cases := []struct {
		name string
		run  func(*testing.T, replica) string
		want outcome
	}{
		{"ok is paid", func(t *testing.T, r replica) string { return r.create(t, "ok") }, paid},
		{"declined fails", func(t *testing.T, r replica) string { return r.create(t, "declined") }, outcome{status: "failed", reason: "declined"}},
		{"error fails", func(t *testing.T, r replica) string { return r.create(t, "error") }, outcome{status: "failed", reason: "error"}},
		{"a cancel fails a waiting bill", func(t *testing.T, r replica) string {
			id := waiting(t, r)
			r.cancel(t, id)
			return id
		}, cancelled},
		{"a payment that loses to a cancel is refunded", func(t *testing.T, r replica) string {
			id := waiting(t, r)
			r.cancel(t, id)
			r.await(t, id, cancelled)
			r.publish(t, "pay.settle", id, 1250)
			return id
		}, outcome{status: "failed", reason: "cancelled", refunded: true}},
		{"a cancel that loses to the payment changes nothing", func(t *testing.T, r replica) string {
			id := r.create(t, "ok")
			r.await(t, id, paid)
			r.cancel(t, id)
			r.publish(t, "bill.cancelled", id, 0)
			r.AwaitCount(t, history(id, "late", "bill.cancelled"), 1)
			return id
		}, paid},
		{"cancels that overtake their bill stop the charge", func(t *testing.T, r replica) string {
			id := ids.NewULID().String()
			r.Exec(t, `INSERT INTO bills (id, meter_id, cents) VALUES ($1, 'm-1', 1250)`, id)
			r.cancel(t, id)
			r.cancel(t, id)
			r.AwaitCount(t, history(id, "handled", "bill.cancelled"), 2)
			r.publish(t, "bill.created", id, 1250)
			r.AwaitCount(t, history(id, "handled", "bill.created"), 1)
			assert.Equal(t, 1, r.Count(t, "onceward_sagas WHERE key = '"+id+"'"))
			return id
		}, cancelled},
		{"a payment whose handler fails is refunded", func(t *testing.T, r replica) string {
			id := waiting(t, r)
			r.publish(t, "pay.settle", id, 999)
			return id
		}, outcome{status: "failed", reason: "error", refunded: true}},
		{"a success that is announced twice is not refunded", func(t *testing.T, r replica) string {
			id := r.create(t, "ok")
			r.await(t, id, paid)
			r.publish(t, "payment.succeeded", id, 1250)
			r.AwaitCount(t, history(id, "late", "payment.succeeded"), 1)
			// On a Router one bill's messages are in order, so any refund is ahead of this.
			r.publish(t, "payment.failed", id, 0)
			r.AwaitCount(t, history(id, "late", "payment.failed"), 1)
			return id
		}, paid},
		{"a payment whose saga was pruned is parked and not refunded", func(t *testing.T, r replica) string {
			id := r.create(t, "ok")
			r.await(t, id, paid)
			r.Exec(t, `DELETE FROM onceward_sagas WHERE key = $1`, id)
			r.publish(t, "payment.succeeded", id, 1250)
			r.AwaitCount(t, "onceward_dedup_parked", 1)
			return id
		}, paid},
	}
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		r := serve(t, parts, never)
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) { r.await(t, c.run(t, r), c.want) })
		}
		assert.NoError(t, r.Terminate())
	})
}

// waiting returns a bill whose saga has asked for the money.
func waiting(t *testing.T, r replica) string {
	id := r.create(t, "silent")
	r.AwaitCount(t, history(id, "handled", "bill.created"), 1)
	return id
}

func TestALatePaymentIsRefundedOnceByTheNotFoundHook(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		r := serve(t, parts, never)
		silent, late := r.create(t, "silent"), r.create(t, "late")
		outwait(t, parts, 2)
		r.await(t, silent, timedOut)
		r.await(t, late, outcome{status: "failed", reason: "timeout", refunded: true})
		assert.Equal(t, 1, r.Count(t, history(late, "late", "payment.succeeded")))
		assert.Equal(t, 1, r.Count(t, handled("pay.refund")))

		// A second refund would enqueue its event in the commit that marks the command.
		r.publish(t, "payment.succeeded", late, 1250)
		r.AwaitCount(t, handled("pay.refund"), 2)
		r.AwaitCount(t, "onceward_outbox", 0)
		require.NoError(t, r.Terminate())
		assert.Equal(t, 1, r.Count(t, handled("payment.refunded")))
	})
}
