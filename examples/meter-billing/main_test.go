package main_test

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

func TestMain(m *testing.M) { exampletest.Main(m) }

var topology = exampletest.Topology{Exchange: "meter-billing", Queues: []string{"metering", "billing", "payment"}}

// never is a time-out that no slow machine reaches.
const never = "-timeout=1h"

// timeOutsFallDue stands in for the passing of that hour.
const timeOutsFallDue = `UPDATE onceward_saga_timeouts SET due_at = (SELECT min(created_at) FROM onceward_sagas)`

// replica is a running service, and the parts that it runs on.
type replica struct {
	exampletest.Parts
	*proctest.Process
}

func serve(t *testing.T, parts exampletest.Parts, timeout string) replica {
	return replica{parts, parts.Serve(t, timeout)}
}

func (r replica) send(t require.TestingT, method, path, body string, headers ...string) tour.Response {
	res, err := exampletest.Send(method, r.URL()+path, body, headers...)
	require.NoError(t, err)
	return res
}

func (r replica) create(t *testing.T, payment string) (id string) {
	t.Helper()
	res := r.send(t, http.MethodPost, "/bills", fmt.Sprintf(`{"meter_id":"m-1","amount":12.5,"payment":%q}`, payment))
	require.Equal(t, http.StatusAccepted, res.Status, res.Body)
	return res.Field("data.id")
}

func (r replica) cancel(t *testing.T, id string) {
	t.Helper()
	res := r.send(t, http.MethodPost, "/bills/"+id+"/cancel", "")
	require.Equal(t, http.StatusAccepted, res.Status, res.Body)
}

// outcome is a bill as its client sees it, and the cents that payment holds for it.
type outcome struct {
	status, reason string
	refunded       bool
	kept           int
}

func (r replica) await(t *testing.T, id string, want outcome) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		res := r.send(t, http.MethodGet, "/bills/"+id, "")
		got := outcome{status: res.Field("data.status"), reason: res.Field("data.reason"), refunded: res.Field("data.refunded") == "true"}
		require.NoError(t, r.SQL.QueryRow(`SELECT coalesce(max(cents), 0) FROM payments WHERE bill_id = $1 AND NOT refunded`, id).Scan(&got.kept))
		assert.Equal(t, want, got)
	}, exampletest.Patience, 20*time.Millisecond)
}

// publish stands in for a service. The message has a new id, so dedup lets it through.
func (r replica) publish(t *testing.T, topic, id string, cents int) {
	open := sqlstore.SQLite
	if slices.Contains(r.Args(), "-amqp") {
		open = sqlstore.Postgres
	}
	db, err := open(r.SQL, store.Config{})
	require.NoError(t, err)
	m := onceward.Message{Topic: topic, Key: id, Payload: fmt.Appendf(nil, `{"bill_id":%q,"cents":%d}`, id, cents)}
	require.NoError(t, db.InTx(t.Context(), func(ctx context.Context, tx *sql.Tx) error {
		return outbox.New(db).Enqueue(ctx, tx, m)
	}))
}

// handled selects the messages of a topic that have taken effect.
func handled(topic string) string {
	return fmt.Sprintf("onceward_dedup_marks WHERE state = 'done' AND topic = '%s'", topic)
}

// history selects the events of one bill's sagas.
func history(id, event, step string) string {
	return fmt.Sprintf(`onceward_saga_history h JOIN onceward_sagas s ON s.id = h.saga_id
		WHERE s.key = '%s' AND h.event = '%s' AND h.step = '%s'`, id, event, step)
}
