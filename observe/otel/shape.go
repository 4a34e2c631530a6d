package otel

import (
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
)

const (
	ownSystem    = "onceward"
	longestValue = 255
)

// shape is how an operation shows as a span.
type shape struct {
	name       string
	kind       trace.SpanKind
	attributes []attribute.KeyValue

	called     bool // the user's code calls it, under a span of their own
	background bool // a worker's loop runs it

	lasted time.Duration     // before it was observed
	cause  trace.SpanContext // of what ended it, in another trace
}

// describe spells the attributes out, so that an upgrade of the conventions'
// package cannot rename them.
func (o *Observer) describe(op onceward.Operation, origin onceward.Origin) (s shape, known bool) {
	s.attributes = make([]attribute.KeyValue, 0, 8)
	switch op.Kind {
	case onceward.OpRequest:
		s.name, s.kind, s.called = "request "+op.Name, trace.SpanKindInternal, true
		s.set("onceward.operation", op.Name)
		s.set("onceward.correlation_id", origin.CorrelationID)
	case onceward.OpEnqueue:
		s.kind, s.called = trace.SpanKindProducer, true
		s.messaging(ownSystem, "create", op.Message.Topic, op.Message)
	case onceward.OpPublish:
		// A producer, since its context is the one that leaves in the message.
		s.kind, s.background = trace.SpanKindProducer, true
		s.messaging(o.system, "send", op.Message.Topic, op.Message)
	case onceward.OpReceive:
		s.kind, s.background = trace.SpanKindConsumer, true
		s.messaging(o.system, "process", op.Name, op.Message)
	case onceward.OpConsume:
		s.kind = trace.SpanKindConsumer
		s.messaging(ownSystem, "process", op.Message.Topic, op.Message)
		s.set("messaging.consumer.group.name", op.Name)
	case onceward.OpStart:
		s.name, s.called = "start "+op.Name, true
		s.saga(op, origin)
	case onceward.OpStep, onceward.OpUndo:
		// A step that handles a message runs under its consumer's span.
		s.name, s.background = string(op.Kind)+" "+op.Name+"/"+op.Step, op.Message.ID == ""
		s.saga(op, origin)
	case onceward.OpSignal:
		// Its id and the saga's key are left out, since they are often idempotency keys.
		s.saga(op, origin)
		s.name, s.kind, s.called = "signal "+op.Name+"/"+op.Message.Topic, trace.SpanKindProducer, true
		s.set("onceward.saga.signal", op.Message.Topic)
	case onceward.OpWait:
		s.name, s.background = "wait "+op.Name+"/"+op.Step, true
		s.lasted, s.cause = op.Waited, spanOf(op.Message.Origin)
		s.saga(op, origin)
		s.set("onceward.saga.signal", op.Message.Topic)
	default:
		return shape{}, false
	}
	s.name = check.Storable(s.name, longestValue)
	return s, true
}

func (s *shape) messaging(system, operation, destination string, m onceward.Message) {
	s.name = operation + " " + destination
	s.set("messaging.system", system)
	s.set("messaging.operation.name", operation)
	s.set("messaging.operation.type", operation)
	s.set("messaging.destination.name", destination)
	s.set("messaging.message.id", m.ID)
	s.set("messaging.message.conversation_id", m.Origin.CorrelationID)
	s.attributes = append(s.attributes, attribute.Int("messaging.message.body.size", len(m.Payload)))
}

func (s *shape) saga(op onceward.Operation, origin onceward.Origin) {
	s.kind = trace.SpanKindInternal
	s.set("onceward.saga.kind", op.Name)
	s.set("onceward.saga.id", op.SagaID)
	s.set("onceward.saga.step", op.Step)
	s.set("onceward.correlation_id", origin.CorrelationID)
}

// set cleans value, since one string that is not UTF-8 fails a whole export.
func (s *shape) set(key, value string) {
	if value != "" {
		s.attributes = append(s.attributes, attribute.String(key, check.Storable(value, longestValue)))
	}
}
