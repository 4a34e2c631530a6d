package onceward

import (
	"cmp"
	"context"

	"github.com/onceward/onceward/internal/base/compat"
)

// Origin says where work came from. It travels in the context inside a
// process, and in [Message.Origin] between processes.
type Origin struct {
	_ compat.Keyed

	// CorrelationID is shared by everything that one request caused.
	CorrelationID string

	// CausationID is the id of the message whose handling caused this work.
	CausationID string

	// TraceParent and TraceState are the W3C trace context.
	TraceParent string
	TraceState  string
}

type originKey struct{}

// WithOrigin returns a context whose messages, records and sagas carry o.
func WithOrigin(ctx context.Context, o Origin) context.Context {
	return context.WithValue(ctx, originKey{}, o)
}

// OriginFrom returns the context's origin, or the zero Origin.
func OriginFrom(ctx context.Context) Origin {
	o, _ := ctx.Value(originKey{}).(Origin)
	return o
}

// CausedBy returns a context for handling m: work done in it keeps m's
// correlation id and trace, and names m as its cause. Routers, consumers and
// broker adapters call it for you.
func CausedBy(ctx context.Context, m Message) context.Context {
	o := m.Origin
	o.CorrelationID = cmp.Or(o.CorrelationID, m.ID)
	o.CausationID = m.ID
	return WithOrigin(ctx, o)
}
