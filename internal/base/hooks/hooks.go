// Package hooks holds the user's logger and observer, with their defaults.
package hooks

import (
	"context"
	"log/slog"

	"github.com/onceward/onceward"
)

// Hooks is where a component reports what it does.
type Hooks struct {
	Log      *slog.Logger
	Observer onceward.Observer // may be nil
}

// New returns hooks that log to slog.Default if log is nil.
func New(log *slog.Logger, observer onceward.Observer) Hooks {
	if log == nil {
		log = slog.Default()
	}
	return Hooks{Log: log, Observer: observer}
}

// Observe begins op. Call the returned function once, as op ends.
func (h Hooks) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	if h.Observer == nil {
		return ctx, func(onceward.Result) {}
	}
	return h.Observer.Observe(ctx, op)
}

// MessageAttr names m in a log record.
func MessageAttr(m onceward.Message) slog.Attr {
	// A group with no key is inlined.
	return slog.Group("", "message_id", m.ID, "topic", m.Topic, "correlation_id", m.Origin.CorrelationID)
}
