package onceward

import (
	"context"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// Observer watches operations, for metrics and traces. It is called from many
// goroutines at once, on the hot path, so it must not block.
//
// Later releases may add kinds and outcomes: ignore those you do not know.
type Observer interface {
	// Observe is called as op begins. The operation runs in the returned
	// context, and calls the returned function once, as it ends.
	//
	// An [OpPublish] ends with the publisher's call, just before the relay
	// records its outcome.
	//
	// To pass a trace on, put it in the returned context with [WithOrigin].
	Observe(ctx context.Context, op Operation) (context.Context, func(Result))
}

// Operation describes one observed piece of work.
type Operation struct {
	_ compat.Keyed

	Kind OperationKind

	// Name comes from the program, never from a request: the idempotent
	// operation, the topic, the consumer group or the saga kind.
	Name string

	// Message is the message concerned, if there is one.
	Message Message

	// SagaID and Step name the instance and the step of a saga operation.
	SagaID string
	Step   string

	// Waited is how long an [OpWait] lasted. That may be days, in no process, so it
	// is observed once it is over.
	Waited time.Duration
}

// OperationKind says what an [Operation] does.
type OperationKind string

// The kinds of operation.
const (
	OpRequest OperationKind = "request" // run or replay an idempotent request
	OpEnqueue OperationKind = "enqueue" // write a message to the outbox
	OpPublish OperationKind = "publish" // hand a message from the outbox to its destination
	OpReceive OperationKind = "receive" // take a delivery from a broker and settle it
	OpConsume OperationKind = "consume" // apply a message for a consumer group
	OpStart   OperationKind = "start"   // start a saga of steps
	OpStep    OperationKind = "step"    // run a saga's step
	OpUndo    OperationKind = "undo"    // undo a saga's step
	OpSignal  OperationKind = "signal"  // send a signal to a saga
	OpWait    OperationKind = "wait"    // a saga's wait for a signal, a time or children
)

// Result is how an [Operation] ended.
type Result struct {
	_ compat.Keyed

	Outcome Outcome
	Err     error
}

// Outcome classifies a [Result].
type Outcome string

// The outcomes of an operation.
const (
	OutcomeDone       Outcome = "done"        // it took effect
	OutcomeDuplicate  Outcome = "duplicate"   // it had taken effect before, and was replayed or skipped
	OutcomeInProgress Outcome = "in_progress" // another caller is running it
	OutcomeConflict   Outcome = "conflict"    // its key belongs to a different request
	OutcomeFailed     Outcome = "failed"      // it failed, and may be tried again
	OutcomeDeferred   Outcome = "deferred"    // it was put off, and spent no attempt
	OutcomeParked     Outcome = "parked"      // it failed for good, and waits for an operator
	OutcomeExpired    Outcome = "expired"     // its deadline passed first
)

// Observers calls several observers in turn, each in the context that the one
// before returned.
type Observers []Observer

// Observe implements [Observer].
func (all Observers) Observe(ctx context.Context, op Operation) (context.Context, func(Result)) {
	ends := make([]func(Result), len(all))
	for i, o := range all {
		ctx, ends[i] = o.Observe(ctx, op)
	}
	return ctx, func(r Result) {
		for _, end := range slices.Backward(ends) {
			end(r)
		}
	}
}
