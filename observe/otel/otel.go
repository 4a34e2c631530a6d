// Package otel follows a request in one OpenTelemetry trace: through the
// outbox and the broker, to consumers and saga steps, across processes and
// restarts. Its spans follow the semantic conventions for messaging.
//
// Each span is a child of the one that caused it, so a message's spans are in
// its request's trace. The trace context is always in the W3C's form, whatever
// the program's propagator, because it is stored.
package otel

import (
	"cmp"
	"context"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/base/compat"
)

// Config holds the settings of an [Observer]. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// TracerProvider makes the spans. The default is the global one.
	TracerProvider trace.TracerProvider

	// System is the messaging.system of the spans that send to a broker and
	// take from it, such as "rabbitmq". The default is "onceward".
	System string
}

// Observer is a [onceward.Observer] that makes a span of each operation. Give
// it to the store and the broker, in every process.
type Observer struct {
	tracer trace.Tracer
	system string
}

// NewObserver returns an observer.
func NewObserver(cfg Config) (*Observer, error) {
	if cfg.TracerProvider == nil {
		cfg.TracerProvider = otel.GetTracerProvider()
	}
	if err := check.Text("otel: System", cfg.System, longestValue); err != nil {
		return nil, err
	}
	return &Observer{cfg.TracerProvider.Tracer("github.com/onceward/onceward/observe/otel"), cmp.Or(cfg.System, ownSystem)}, nil
}

// Observe implements [onceward.Observer].
func (o *Observer) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	origin := onceward.OriginFrom(ctx)
	s, known := o.describe(op, origin)
	if !known {
		return ctx, func(onceward.Result) {}
	}
	active := trace.SpanContextFromContext(ctx)
	parent, links := relatives(active, spanOf(origin), s)
	if !parent.Equal(active) {
		ctx = trace.ContextWithSpanContext(ctx, parent)
	}
	options := []trace.SpanStartOption{trace.WithSpanKind(s.kind), trace.WithAttributes(s.attributes...), trace.WithLinks(links...)}
	if s.lasted > 0 {
		options = append(options, trace.WithTimestamp(time.Now().Add(-s.lasted)))
	}
	ctx, span := o.tracer.Start(ctx, s.name, options...)
	if span.SpanContext().IsValid() {
		origin.TraceState = ""
		propagation.TraceContext{}.Inject(ctx, (*carrier)(&origin))
		ctx = onceward.WithOrigin(ctx, origin)
	}
	return ctx, func(r onceward.Result) {
		span.SetAttributes(attribute.String("onceward.outcome", string(r.Outcome)))
		if isError(r) {
			span.SetAttributes(attribute.String("error.type", string(r.Outcome)))
			span.SetStatus(codes.Error, check.ErrorText(r.Err))
		}
		span.End()
	}
}

// isError leaves out duplicates and conflicts, which are the library doing its job.
func isError(r onceward.Result) bool {
	return r.Err != nil && (r.Outcome == onceward.OutcomeFailed || r.Outcome == onceward.OutcomeDeferred || r.Outcome == onceward.OutcomeParked)
}

// relatives chooses between the span that is active in this process and the
// one that travelled in the origin.
func relatives(active, carried trace.SpanContext, s shape) (parent trace.SpanContext, links []trace.Link) {
	switch {
	case s.called && active.IsValid():
		return active, nil
	case s.background, carried.IsValid() && carried.TraceID() != active.TraceID():
		// What is active belongs to a worker or a transport, and not to this work.
		parent = carried
		if !s.background && active.IsValid() {
			links = append(links, trace.Link{SpanContext: active})
		}
	default:
		parent = active
	}
	// The conventions tie a span to its message by a link, even to its parent.
	if carried.IsValid() && !s.called && s.kind != trace.SpanKindInternal {
		links = append(links, trace.Link{SpanContext: carried})
	}
	if s.cause.IsValid() {
		links = append(links, trace.Link{SpanContext: s.cause})
	}
	return parent, links
}

func spanOf(o onceward.Origin) trace.SpanContext {
	return trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), (*carrier)(&o)))
}

// carrier lets a propagator read and write an origin.
type carrier onceward.Origin

func (*carrier) Keys() []string { return []string{"traceparent", "tracestate"} }

func (c *carrier) Get(key string) string {
	if key == "traceparent" {
		return c.TraceParent
	}
	return c.TraceState
}

func (c *carrier) Set(key, value string) {
	const longestState = 512 // the most that the W3C asks systems to carry
	if key == "traceparent" {
		c.TraceParent = value
	} else if len(value) <= longestState {
		c.TraceState = value
	}
}
