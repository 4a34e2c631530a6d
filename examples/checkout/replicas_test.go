package main

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/internal/testkit/servers"
)

var slowCart = body("patient", 2, "slow")

// startSlowPayment returns once the gateway has charged and not yet answered.
// Should the gateway be quicker than the test, the checkout still cannot end
// before release. The status of a request that gets no answer is zero.
func startSlowPayment(t *testing.T, parts exampletest.Parts, p *proctest.Process) (_ <-chan tour.Response, release func()) {
	parts.Exec(t, `
		CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
		CREATE TRIGGER hold BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION hold()`)
	lock, err := parts.SQL.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = lock.Exec("SELECT pg_advisory_xact_lock(1)")
	require.NoError(t, err)

	answer := make(chan tour.Response, 1)
	go func() {
		res, _ := exampletest.Send(http.MethodPost, p.URL()+"/checkout", slowCart, key1)
		answer <- res
	}()
	parts.AwaitCount(t, "charges", 1)
	return answer, func() { require.NoError(t, lock.Rollback()) }
}

// retry sends the slow cart for as long as a client should.
func retry(t *testing.T, p *proctest.Process) (res tour.Response) {
	require.Eventually(t, func() bool {
		res = post(t, p, "/checkout", slowCart, key1)
		return res.Header.Get("Retry-After") == ""
	}, exampletest.Patience, 50*time.Millisecond)
	return res
}

func assertOneSale(t *testing.T, parts exampletest.Parts, res tour.Response) {
	t.Helper()
	require.Equal(t, 201, res.Status, res.Body)
	id := res.Field("data.order_id")
	assert.Equal(t, 1, parts.Count(t, "charges"))
	assert.Equal(t, 1, parts.Count(t, "charges WHERE amount = 1599 AND NOT refunded AND order_id = '"+id+"'"))
	assert.Equal(t, 1, parts.Count(t, "orders"))
	assert.Equal(t, 1, parts.Count(t, "orders WHERE status = 'confirmed' AND id = '"+id+"'"))
	assert.Equal(t, initialStock-2, stock(t, parts))
}

func TestSIGKILLInMidPaymentAndAFlushedRedisGiveOneChargeAndTheSameOrder(t *testing.T) {
	t.Parallel()
	parts, server := exampletest.Real(t, topology), servers.New(t, servers.Redis)
	redis := exampletest.Redis(t, server.URL())
	victim, survivor := parts.Serve(t, "-redis", server.URL()), parts.Serve(t, "-redis", server.URL())

	answer, release := startSlowPayment(t, parts, victim)
	require.EqualValues(t, 1, redis.DBSize(t.Context()).Val())
	victim.Kill()
	release()
	require.Zero(t, (<-answer).Status)
	require.NoError(t, redis.FlushAll(t.Context()).Err())

	// Only the saga knows the key now. Its refusal must not take the key over.
	assert.Equal(t, "KEY_REUSED", post(t, survivor, "/checkout", body("patient", 3, "ok"), key1).Field("error.code"))
	first := retry(t, survivor)
	assertOneSale(t, parts, first)
	assert.InDelta(t, 24, redis.TTL(t.Context(), redis.RandomKey(t.Context()).Val()).Val().Hours(), 0.1, "hours for which it is remembered")

	require.NoError(t, redis.FlushAll(t.Context()).Err())
	require.NoError(t, victim.Restart())
	assert.Equal(t, first.Body, retry(t, victim).Body)
	parts.AwaitCount(t, "order_events", 2)

	server.Crash()
	assert.Equal(t, 503, post(t, survivor, "/checkout", body("another", 1, "ok"), key1).Status)
	assertOneSale(t, parts, first)
}

func TestAPaymentSlowerThanTheLockKeepsItsKeyAndOutlastsSIGTERM(t *testing.T) {
	t.Parallel()
	parts := exampletest.Real(t, topology)
	leaving, staying := parts.Serve(t), parts.Serve(t)

	answer, release := startSlowPayment(t, parts, leaving)
	assert.Equal(t, "IN_PROGRESS", post(t, staying, "/checkout", slowCart, key1).Field("error.code"))
	stopped := make(chan error, 1)
	go func() { stopped <- leaving.Terminate() }()
	release()

	// Had the lock lapsed, a retry would have waited on the saga, and not been a replay.
	again := retry(t, staying)
	assert.Equal(t, "true", again.Header.Get("Idempotent-Replayed"))
	assertOneSale(t, parts, <-answer)
	assertOneSale(t, parts, again)
	require.NoError(t, <-stopped)
}
