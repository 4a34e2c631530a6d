package main_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/observe"
	"github.com/onceward/onceward/store"
)

// awaitPending waits until the outbox has want events to deliver.
func (r room) awaitPending(t *testing.T, want int64) {
	t.Helper()
	db := r.Store(t, store.Config{})
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		status, err := observe.ReadStatus(t.Context(), db)
		require.NoError(c, err)
		assert.Equal(c, want, status.Pending)
	}, exampletest.Patience, 20*time.Millisecond)
}

func TestViewsCatchUpAfterTheWorkerIsKilled(t *testing.T) {
	t.Parallel()
	parts, link := exampletest.Real(t, topology), faultproxy.New(t, testenv.AMQP(t))
	api, worker := openRoom(t, parts, "-role", "api"), openRoom(t, parts, "-role", "worker", "-amqp", link.URL())

	// The queue keeps events for projections that have never run.
	api.traffic(t, "q", "before")
	api.awaitField(t, lagPath, "PatientCheckedIn.counts.PUBLISHED", "4")
	openRoom(t, parts, "-role", "projections")
	api.settle(t)
	api.awaitPending(t, 0)

	link.Silence() // so that it dies with work unconfirmed
	api.traffic(t, "q", "in flight")
	worker.Kill()
	link.Cut()
	link.Restore()
	api.traffic(t, "other", "after")
	api.awaitPending(t, 12)
	assert.Equal(t, "12", api.call(t, http.MethodGet, healthPath, "").Field("behind"))
	api.awaitField(t, lagPath, "PatientCheckedIn.counts.CREATED", "8")

	require.NoError(t, worker.Restart())
	api.settle(t)
	api.awaitField(t, lagPath, "PatientCheckedIn.counts.PROCESSED", "12")
}

func TestViewsCatchUpAfterTheBrokerIsDown(t *testing.T) {
	t.Parallel()
	link := faultproxy.New(t, testenv.AMQP(t))
	r := openRoom(t, exampletest.Real(t, topology), "-amqp", link.URL())
	r.traffic(t, "q", "before")
	r.settle(t)
	r.awaitPending(t, 0)

	link.Refuse()
	r.traffic(t, "q", "during")
	api := openRoom(t, r.Parts, "-role", "api", "-amqp", link.URL()) // it starts without the broker
	api.traffic(t, "other", "during")
	require.Eventually(t, func() bool { return strings.Contains(r.Output(), "event not published") }, exampletest.Patience, 20*time.Millisecond)
	r.awaitPending(t, 12)
	assert.Empty(t, r.view(t, "other"))

	link.Restore()
	r.settle(t)
}

func TestARebuildMendsViewsThatMakeTheHandlerFail(t *testing.T) {
	t.Parallel()
	exampletest.Each(t, topology, func(t *testing.T, parts exampletest.Parts) {
		r := openRoom(t, parts, "-max-attempts", "2")
		r.traffic(t, "q", "")
		r.traffic(t, "ahead", "")
		r.settle(t)

		r.Exec(t, "UPDATE waiting_patients_view SET patient_id = 'next' WHERE queue_id = 'q' AND patient_id = 'Low'")
		r.Exec(t, "UPDATE waiting_queue_view SET updated_by_event_version = 99, current_patient_count = 99 WHERE queue_id = 'ahead'")
		r.Exec(t, "INSERT INTO waiting_queue_view (queue_id, updated_by_event_version) VALUES ('stray', 5)")
		r.command(t, "check-in", visit("q", "next", "Urgent"), http.StatusCreated)
		r.AwaitCount(t, "onceward_dedup_marks WHERE state = 'parked' AND attempts = 2", 1)
		r.awaitField(t, lagPath, "PatientCheckedIn.counts.FAILED", "1")
		assert.Len(t, r.view(t, "q"), 2)

		assert.Equal(t, "1", r.rebuild(t).Field("replayed"))
		r.assertViews(t)
		r.traffic(t, "q", "after")
		r.settle(t)
		r.awaitField(t, lagPath, "PatientCheckedIn.counts.FAILED", "0")
	})
}
