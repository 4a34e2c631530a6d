package idempotency

import (
	"context"
	"errors"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/work/blame"
)

// isFinal reports whether work that ran in ctx failed in a way that must replay.
// A conflict or a cancellation never does, however it is marked.
func isFinal(ctx context.Context, err error) bool {
	if ctx.Err() != nil || storage.IsAnyConflict(err) {
		return false
	}
	return errors.Is(err, errRefusal) || blame.IsRefusal(err)
}

// workOf names a request to its operation's judge. Neither part has a NUL.
func workOf(claim idempotencydb.Record) string { return claim.Scope + "\x00" + claim.Key }
