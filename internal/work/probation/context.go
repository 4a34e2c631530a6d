package probation

import "context"

type (
	suspectKey struct{}
	turnKey    struct{}
)

// Suspect is for a transport that delivers a message which it has delivered before,
// and never heard the end of.
func Suspect(ctx context.Context) context.Context { return context.WithValue(ctx, suspectKey{}, true) }

// Take reports whether ctx comes from [Suspect], and returns one that no longer says so.
func Take(ctx context.Context) (context.Context, bool) {
	if suspect, _ := ctx.Value(suspectKey{}).(bool); suspect {
		return context.WithValue(ctx, suspectKey{}, false), true
	}
	return ctx, false
}

// Context returns the context for the try. A trial that begins inside it shares its turn.
func (t *Trial) Context(ctx context.Context) context.Context {
	if t == nil || t.endTurn == nil {
		return ctx
	}
	return context.WithValue(ctx, turnKey{}, t.Turns)
}
