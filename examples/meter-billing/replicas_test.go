package main_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
)

const bills = 40

func TestNoMoneyIsKeptWhenCancelsRacePaymentsOnTwoReplicas(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		replicas := []replica{serve(t, parts, never), serve(t, parts, never)}
		var cancels sync.WaitGroup
		for i := range bills {
			id := replicas[i%2].create(t, "ok")
			cancels.Go(func() {
				time.Sleep(time.Duration(i*i) * time.Millisecond / 2) // so that cancels land all along the flow
				res, err := exampletest.Send(http.MethodPost, replicas[1-i%2].URL()+"/bills/"+id+"/cancel", "")
				assert.Equal(t, http.StatusAccepted, res.Status, "%v %s", err, res.Body)
			})
		}
		cancels.Wait()

		parts.AwaitCount(t, "bills WHERE status = 'created'", 0)
		// A saga sets its time-out in the commit that asks for the money.
		charges, succeeded := parts.Count(t, "onceward_saga_timeouts"), parts.Count(t, "bills WHERE status = 'succeeded'")
		t.Logf("%d succeeded, %d were cancelled after the charge and %d before", succeeded, charges-succeeded, bills-charges)
		parts.AwaitCount(t, "payments", charges)
		const joined = "bills b JOIN payments p ON p.bill_id = b.id WHERE "
		parts.AwaitCount(t, joined+"b.reason = 'cancelled' AND b.refunded AND p.refunded", charges-succeeded)
		assert.Equal(t, succeeded, parts.Count(t, joined+"b.status = 'succeeded' AND NOT b.refunded AND NOT p.refunded"))
	})
}

func TestTimeOutsThatFallDueWhileEveryWorkerIsDownFireOnce(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		replicas := []replica{serve(t, parts, never), serve(t, parts, never)}
		for i := range bills {
			replicas[i%2].create(t, "silent")
		}
		parts.AwaitCount(t, handled("pay.charge"), bills)
		for _, r := range replicas {
			r.Kill()
		}
		require.Equal(t, bills, parts.Count(t, "bills WHERE status = 'created'"))

		// The hour passes. A short real wait could end before the kill on a slow machine.
		parts.Exec(t, timeOutsFallDue)
		restarted := make(chan error, len(replicas))
		for _, r := range replicas {
			go func() { restarted <- r.Restart() }()
		}
		for range replicas {
			require.NoError(t, <-restarted)
		}

		parts.AwaitCount(t, "bills WHERE status = 'failed' AND reason = 'timeout'", bills)
		parts.AwaitCount(t, "onceward_saga_timeouts", 0)
		assert.Equal(t, bills, parts.Count(t, "onceward_saga_history WHERE step = 'timeout:payment'"))
		assert.Equal(t, bills, parts.Count(t, handled("billing.failed")))
	})
}
