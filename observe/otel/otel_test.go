package otel_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/broker/rabbitmq"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/observe/otel"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

const (
	traceID     = "0af7651916cd43dd8448eb211c80319c"
	traceParent = "00-" + traceID + "-b7ad6b7169203331-01"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// backend collects the spans of any number of processes.
type backend struct {
	*tracetest.SpanRecorder
	ended testdb.Recorder
}

func newBackend() *backend { return &backend{SpanRecorder: tracetest.NewSpanRecorder()} }

func (b *backend) provider() trace.TracerProvider {
	return sdk.NewTracerProvider(sdk.WithSpanProcessor(b.SpanRecorder))
}

// observer returns that of another process.
func (b *backend) observer() onceward.Observer {
	return onceward.Observers{&b.ended, must(otel.NewObserver(otel.Config{TracerProvider: b.provider(), System: "rabbitmq"}))}
}

// lineage returns the span with a name, and its ancestors, the oldest first.
func (b *backend) lineage(t *testing.T, name string) (names []string, spans []sdk.ReadOnlySpan) {
	t.Helper()
	byID := map[trace.SpanID]sdk.ReadOnlySpan{}
	var span sdk.ReadOnlySpan
	for _, s := range b.Ended() {
		if byID[s.SpanContext().SpanID()] = s; s.Name() == name {
			span = s
		}
	}
	require.NotNil(t, span, "no span %q", name)
	for ; span != nil; span = byID[span.Parent().SpanID()] {
		names, spans = append([]string{span.Name()}, names...), append([]sdk.ReadOnlySpan{span}, spans...)
	}
	return names, spans
}

func attributes(s sdk.ReadOnlySpan) map[string]string {
	all := map[string]string{}
	for _, kv := range s.Attributes() {
		all[string(kv.Key)] = kv.Value.String()
	}
	return all
}

func TestOneTraceRunsFromTheRequestAcrossRabbitMQToASagaStep(t *testing.T) {
	url := testenv.AMQP(t)
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		b, name := newBackend(), testenv.Name(t)
		process := func() *store.DB[testdb.Tx] { return db.Reopen(t, store.Config{Observer: b.observer()}).Store }
		broker := must(rabbitmq.New(url, rabbitmq.Config{Exchange: name, Observer: b.observer()}))
		t.Cleanup(func() { assert.NoError(t, broker.Close()) })
		queue := must(rabbitmq.NewQueue(broker, name, rabbitmq.QueueConfig{Bindings: []string{"order.*"}}))
		require.NoError(t, queue.Declare(t.Context()))

		define := func(db *store.DB[testdb.Tx]) (*saga.Worker[testdb.Tx], *saga.Saga[int, testdb.Tx]) {
			worker := must(saga.NewWorker(db, saga.WorkerConfig{}))
			return worker, must(saga.New(worker, "ship", []saga.Step[int]{
				{Name: "book", Do: saga.Call(func(context.Context, string, *int) error { return nil })},
			}, saga.Config{}))
		}
		consuming := process()
		_, ship := define(consuming)
		shipping := must(dedup.NewConsumer(consuming, "shipping", func(ctx context.Context, tx testdb.Tx, m onceward.Message) error {
			_, err := ship.StartTx(ctx, tx, m.ID, 0)
			return err
		}, dedup.Config{}))
		worker, _ := define(process())
		testdb.Start(t, worker.Run)
		testdb.Start(t, must(rabbitmq.NewConsumer(queue, shipping.Handle, rabbitmq.ConsumerConfig{})).Run)
		testdb.Start(t, must(outbox.NewRelay(process(), broker, outbox.RelayConfig{})).Run)

		orders := must(idempotency.NewIdempotentCreateTemplate[int](process(), "order.place", "ord", idempotency.CreateConfig{}))
		request := httptest.NewRequest(http.MethodPost, "/orders", nil)
		request.Header.Set("Traceparent", traceParent)
		request.Header.Set("Tracestate", "vendor=1")
		request.Header.Set("X-Correlation-Id", "c-1")
		idempotency.Correlate(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			must(orders.Create(r.Context(), idempotency.Request{Scope: "s", Key: "k", Fingerprint: idempotency.FingerprintOf("")},
				func(context.Context, testdb.Tx, idempotency.IDs) (int, []onceward.Message, error) {
					return 0, []onceward.Message{{ID: "m-1", Topic: "order.placed", Payload: []byte("tea")}}, nil
				}))
		})).ServeHTTP(httptest.NewRecorder(), request)
		for _, kind := range []onceward.OperationKind{onceward.OpPublish, onceward.OpReceive, onceward.OpStep} {
			b.ended.Await(t, 1, kind, onceward.OutcomeDone)
		}

		names, spans := b.lineage(t, "step ship/book")
		require.Equal(t, []string{
			"request order.place", "create order.placed", "send order.placed", "process " + name, "process order.placed", "start ship", "step ship/book",
		}, names)
		for _, s := range spans {
			assert.Equal(t, traceID, s.SpanContext().TraceID().String(), s.Name())
			assert.Equal(t, "vendor=1", s.SpanContext().TraceState().String(), s.Name())
		}
		create, send, consume := spans[1], spans[2], spans[4]
		assert.Equal(t, []trace.SpanKind{trace.SpanKindProducer, trace.SpanKindProducer, trace.SpanKindConsumer},
			[]trace.SpanKind{create.SpanKind(), send.SpanKind(), consume.SpanKind()})
		assert.Subset(t, attributes(send), map[string]string{
			"messaging.system": "rabbitmq", "messaging.operation.type": "send", "messaging.destination.name": "order.placed",
			"messaging.message.id": "m-1", "messaging.message.conversation_id": "c-1", "messaging.message.body.size": "3",
		})
		assert.Equal(t, "shipping", attributes(consume)["messaging.consumer.group.name"])
		require.Len(t, consume.Links(), 1)
		assert.Equal(t, send.SpanContext().SpanID(), consume.Links()[0].SpanContext.SpanID())
	})
}

func TestASpanHasTheRightParent(t *testing.T) {
	for _, tt := range []struct {
		name    string
		kind    onceward.OperationKind
		carried string
		want    string
	}{
		{"a request runs under the server's span", onceward.OpRequest, traceParent, "active"},
		{"an enqueue runs under its caller's span", onceward.OpEnqueue, traceParent, "active"},
		{"a publish follows its message, not the relay's context", onceward.OpPublish, traceParent, "carried"},
		{"a publish of an untraced message starts a trace", onceward.OpPublish, "", "none"},
		{"a damaged trace context starts a trace", onceward.OpReceive, "00-zz", "none"},
		{"a consumer follows its message", onceward.OpConsume, traceParent, "carried"},
		{"a consumer of an untraced message, such as a webhook's, runs under its caller's span", onceward.OpConsume, "", "active"},
		{"a step follows its saga, not the worker's context", onceward.OpStep, traceParent, "carried"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			b := newBackend()
			ctx, active := b.provider().Tracer("test").Start(t.Context(), "active")
			ctx, end := b.observer().Observe(onceward.WithOrigin(ctx, onceward.Origin{CorrelationID: "c", TraceParent: tt.carried}), onceward.Operation{Kind: tt.kind})
			end(onceward.Result{Outcome: onceward.OutcomeDone})

			span := b.Ended()[0]
			parents := map[string]string{"active": active.SpanContext().SpanID().String(), "carried": "b7ad6b7169203331", "none": trace.SpanID{}.String()}
			assert.Equal(t, parents[tt.want], span.Parent().SpanID().String())
			assert.Equal(t, onceward.Origin{
				CorrelationID: "c", TraceParent: "00-" + span.SpanContext().TraceID().String() + "-" + span.SpanContext().SpanID().String() + "-01",
			}, onceward.OriginFrom(ctx))
		})
	}
}

func TestOnlyAFailureIsAnError(t *testing.T) {
	for outcome, want := range map[onceward.Outcome]codes.Code{
		onceward.OutcomeFailed: codes.Error, onceward.OutcomeParked: codes.Error, onceward.OutcomeDeferred: codes.Error,
		onceward.OutcomeConflict: codes.Unset, onceward.OutcomeInProgress: codes.Unset, onceward.OutcomeDuplicate: codes.Unset,
	} {
		t.Run(string(outcome), func(t *testing.T) {
			b := newBackend()
			_, end := b.observer().Observe(t.Context(), onceward.Operation{Kind: onceward.OpConsume, Message: onceward.Message{Topic: "\xff" + strings.Repeat("x", 999)}})
			end(onceward.Result{Outcome: outcome, Err: errors.New("cause")})
			span := b.Ended()[0]
			assert.Equal(t, want, span.Status().Code)
			assert.Equal(t, string(outcome), attributes(span)["onceward.outcome"])
			assert.Equal(t, "process \uFFFD"+strings.Repeat("x", 244), span.Name(), "text from outside is cleaned and cut")
		})
	}
}

func TestAProcessWithNoTracerPassesTheTraceOn(t *testing.T) {
	origin := onceward.Origin{TraceParent: traceParent, TraceState: "vendor=1"}
	ctx, end := must(otel.NewObserver(otel.Config{TracerProvider: noop.NewTracerProvider()})).
		Observe(onceward.WithOrigin(t.Context(), origin), onceward.Operation{Kind: onceward.OpPublish})
	end(onceward.Result{})
	assert.Equal(t, origin, onceward.OriginFrom(ctx))
}
