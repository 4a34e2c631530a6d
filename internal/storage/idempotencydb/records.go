// Package idempotencydb owns the table of idempotency records, and says what any
// store of leased records does.
package idempotencydb

import (
	"context"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/base/hooks"
)

// ID names a record.
type ID struct{ Key, Scope, Operation string }

// State says what a record's result holds. The values are stored.
type State string

// The states of a record.
const (
	Running State = "running" // nothing yet: an owner holds a lease
	Done    State = "done"    // the encoded result
	Failed  State = "failed"  // a final failure
	Omitted State = "omitted" // nothing: the work is done, but its result could not be kept
)

// Record is what is remembered of a request.
type Record struct {
	ID
	State         State
	Owner         string // empty for a record written in one commit
	CorrelationID string
	Fingerprint   []byte
	Result        []byte
}

// Backend keeps leased records. An expired record counts as absent, by the
// store's clock. Every method may be repeated with no further effect, and
// returns soon after ctx ends.
type Backend interface {
	// Claim writes r for ttl if its key is free. It returns the record that has
	// the key afterwards.
	Claim(ctx context.Context, r Record, ttl time.Duration) (Record, error)

	// Renew extends r's lock to ttl, and reports false if its owner has lost it.
	Renew(ctx context.Context, r Record, ttl time.Duration) (bool, error)

	// Complete writes r for ttl, and reports false if another owner has its key.
	Complete(ctx context.Context, r Record, ttl time.Duration) (bool, error)

	// Release frees r's key if its owner is still running under it.
	Release(ctx context.Context, r Record) error

	// Sweep may delete some expired records. It is called after a completion.
	Sweep(ctx context.Context)
}

// Store is a backend and its settings. idempotency.LeaseStore is defined as
// this type, which shows users neither its fields nor its methods.
type Store struct {
	backend Backend
	hooks   hooks.Hooks
	limits  onceward.Limits
}

// NewStore returns a store. limits has its defaults filled in.
func NewStore(backend Backend, h hooks.Hooks, limits onceward.Limits) *Store {
	return &Store{backend, h, limits}
}

// Parts returns what NewStore was given.
func (s *Store) Parts() (Backend, hooks.Hooks, onceward.Limits) { return s.backend, s.hooks, s.limits }
