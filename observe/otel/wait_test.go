package otel_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

func TestAWaitIsInItsSagasTraceAndLinksToItsSignal(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		b, approval := newBackend(), saga.NewSignal[bool]("approval")
		db = db.Reopen(t, store.Config{Observer: b.observer()})
		worker := must(saga.NewWorker(db.Store, saga.WorkerConfig{LeaseTime: 1000 * time.Hour}))
		payouts := must(saga.New(worker, "payout", []saga.Step[int]{
			{Name: "approve", Do: saga.Await[int](approval, 48*time.Hour, nil)},
			{Name: "confirm", Do: saga.Await[int](approval, time.Hour, nil)},
		}, saga.Config{}))
		testdb.Start(t, worker.Run)
		waitAnHour := func(step string) {
			db.AwaitInt(t, 1, `SELECT count(*) FROM {sagas} WHERE status = 'waiting' AND step = $1`, step)
			db.Core().Advance(time.Hour)
		}

		must(payouts.Start(onceward.WithOrigin(t.Context(), onceward.Origin{TraceParent: traceParent}), "p-1", 0))
		waitAnHour("approve")
		ctx, request := b.provider().Tracer("test").Start(t.Context(), "POST /approvals")
		require.NoError(t, payouts.Signal(ctx, "p-1", approval.With("an idempotency key", true)))
		request.End()
		waitAnHour("confirm")
		b.ended.Await(t, 1, onceward.OpWait, onceward.OutcomeDone)
		b.ended.Await(t, 1, onceward.OpWait, onceward.OutcomeExpired)

		names, spans := b.lineage(t, "signal payout/approval")
		require.Equal(t, []string{"POST /approvals", "signal payout/approval"}, names)
		signal := spans[1]
		assert.Equal(t, trace.SpanKindProducer, signal.SpanKind())
		assert.Equal(t, map[string]string{"onceward.saga.kind": "payout", "onceward.saga.signal": "approval", "onceward.outcome": "done"}, attributes(signal))

		for step, links := range map[string][]trace.SpanID{"approve": {signal.SpanContext().SpanID()}, "confirm": nil} {
			names, spans = b.lineage(t, "wait payout/"+step)
			require.Equal(t, []string{"start payout", "wait payout/" + step}, names)
			wait := spans[1]
			assert.Equal(t, traceID, wait.SpanContext().TraceID().String())
			assert.GreaterOrEqual(t, wait.EndTime().Sub(wait.StartTime()), time.Hour, "it spans the jump of the clock")
			assert.Equal(t, codes.Unset, wait.Status().Code)
			var linked []trace.SpanID
			for _, link := range wait.Links() {
				linked = append(linked, link.SpanContext.SpanID())
			}
			assert.Equal(t, links, linked)
		}
	})
}
