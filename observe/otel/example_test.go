package otel_test

import (
	"context"
	"fmt"

	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/observe/otel"
	"github.com/onceward/onceward/store"
)

func Example() {
	spans := tracetest.NewSpanRecorder() // or your exporter
	observer, err := otel.NewObserver(otel.Config{TracerProvider: sdk.NewTracerProvider(sdk.WithSpanProcessor(spans))})
	exampledb.Check(err)
	db, remove := exampledb.OpenWith(store.Config{Observer: observer})
	defer remove()

	exampledb.Relay(db, onceward.Handler(func(context.Context, onceward.Message) error { return nil }), onceward.Message{Topic: "order.placed"})

	create, send := spans.Ended()[0], spans.Ended()[1]
	fmt.Println(create.Name(), "is the parent of", send.Name(), send.Parent().SpanID() == create.SpanContext().SpanID())
	// Output: create order.placed is the parent of send order.placed true
}
