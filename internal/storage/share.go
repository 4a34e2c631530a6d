package storage

import "context"

type shareKey struct{}

// WithShare names the class of background work, such as a consumer group, that the
// transactions begun in ctx belong to. The classes share the pool's connections fairly.
func WithShare(ctx context.Context, class string) context.Context {
	return context.WithValue(ctx, shareKey{}, class)
}
