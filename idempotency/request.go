package idempotency

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
)

// Request identifies one request to an operation. Every field is required.
type Request struct {
	_ compat.Keyed

	// Scope is whose key it is: the tenant or the authenticated caller. Callers
	// who share a scope can replay each other's results.
	Scope string

	// Key is chosen by the caller, and is the same on every retry.
	Key string

	// Fingerprint sums up what is asked for, so that a key used for something
	// else is refused.
	Fingerprint Fingerprint
}

// Result is the answer to a request.
type Result[T any] struct {
	_ compat.Keyed

	// Value is what the work returned. It is stored with encoding/json, so a
	// replay has only what survives that. In an interface, an integer that a
	// float64 would change comes back as a json.Number.
	Value T

	// Replayed reports that an earlier call gave this answer, be it a value or
	// a final failure.
	Replayed bool
}

// Config holds an operation's settings. The zero Config is fit for production.
type Config struct {
	_ compat.Settings

	// Retention is how long an answer is remembered. After that its key is a
	// new key. The default is 24 hours.
	Retention time.Duration

	// LockTime is how long a holder that has gone silent keeps its key.
	//
	// In one commit the default is 30 seconds. PostgreSQL ends a transaction
	// that sends nothing for so long, and on SQLite the work's context ends so
	// long after it began. With a lease the default is 5 seconds, and the lock
	// is renewed for as long as the work runs.
	LockTime time.Duration

	// Wait is how long a duplicate waits for the request in flight before it
	// gets [ErrInProgress]. By default it does not wait.
	Wait time.Duration
}

var (
	// ErrInProgress means that another call holds the key. Try again shortly.
	ErrInProgress = errors.New("a request with this key is in progress")

	// ErrConflict means that the key was used with another fingerprint.
	ErrConflict = errors.New("this key was used for a different request")

	// ErrLockLost means that the call lost its key while the work ran. Try again
	// to get the answer that was kept.
	ErrLockLost = errors.New("the lock on this key was lost while the request ran")

	// ErrResultOmitted is the replay of work that succeeded with a result too
	// large to store. The work does not run again.
	ErrResultOmitted = errors.New("the request succeeded earlier, but its result could not be stored")

	// ErrNotRecorded means that leased work finished, but the store could not be
	// told. The [Result] holds the work's value, and a retry may run it again.
	ErrNotRecorded = errors.New("the request ran, but may not have been recorded")
)

type runningKey struct{}

// running is what a context knows of its request.
type running struct {
	operation string
	req       Request
}

// RequestFrom returns the request that work or a handler is running for. It
// reports false for an HTTP request with no key.
func RequestFrom(ctx context.Context) (Request, bool) {
	r, ok := ctx.Value(runningKey{}).(running)
	return r.req, ok
}

// StableKey returns the idempotency key for work or a handler to give to a
// service that it calls: 64 hexadecimal digits, the same on every try and in
// every release. [Request.Key] will not do, since another scope or operation may
// use it too. It reports false for an HTTP request with no key.
func StableKey(ctx context.Context) (string, bool) {
	r, ok := ctx.Value(runningKey{}).(running)
	if !ok {
		return "", false
	}
	return FingerprintOf(r.operation, r.req.Scope, r.req.Key).String(), true
}
