package observe

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dedupdb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// Status is the work that waits in a database, whichever process it waits for.
//
// A count is exact up to 10,000. A larger one is estimated from a sample, so
// that reading it costs the same with a million rows as with twenty thousand.
type Status struct {
	_ compat.Keyed

	// Pending is the messages that the outbox has yet to deliver, and Retrying
	// those of them that have failed at least once.
	Pending  int64
	Retrying int64

	// Delayed is the messages that wait for their time, and Parked those that
	// the relay gave up on. Neither is part of Pending.
	Delayed int64
	Parked  int64

	// OldestPending is how long the first pending message has waited, or a
	// delayed one has been due.
	OldestPending time.Duration

	// OldestRetrying is the age of the first retrying message. It counts from the
	// enqueue, or from the due time of a message that was delayed.
	OldestRetrying time.Duration

	// Relays is the number of relays that are running.
	Relays int64

	// Groups lists the consumer groups that have parked messages, by name.
	Groups []GroupCount

	// Sagas counts instances, by status and then by kind.
	Sagas []SagaCount

	// SagasOverdue is the longest that a saga or a time-out has been due with
	// no worker taking it up.
	SagasOverdue time.Duration

	// OldestRetryingSaga is the longest that a saga's step or undo has been
	// retried, from its first failure. Of many sagas, it looks at the oldest.
	OldestRetryingSaga time.Duration
}

// GroupCount is the number of messages that a consumer group has parked.
type GroupCount struct {
	_ compat.Keyed

	Group  string
	Parked int64
}

// SagaCount is the number of instances with one kind and status.
type SagaCount struct {
	_ compat.Keyed

	Kind   string
	Status saga.Status
	Count  int64
}

// mostRows bounds Groups and Sagas, whose names come from programs.
const mostRows = 500

// ReadStatus returns db's status. It only reads, and takes no lock.
func ReadStatus[Tx any](ctx context.Context, db *store.DB[Tx]) (Status, error) {
	s, err := readStatus(ctx, (*storage.DB[Tx])(db).Core())
	if err != nil {
		return Status{}, fmt.Errorf("observe: read the status: %w", err)
	}
	return s, nil
}

func readStatus(ctx context.Context, core *storage.Core) (s Status, err error) {
	box, err := outboxdb.New(core).Stats(ctx)
	if err != nil {
		return s, err
	}
	s.Pending, s.Retrying, s.Delayed, s.Parked = box.Untried+box.Retrying, box.Retrying, box.Delayed, box.Parked
	s.OldestPending, s.OldestRetrying, s.Relays = box.Oldest, box.OldestRetrying, box.Relays

	groups, err := dedupdb.New(core).CountParked(ctx, mostRows)
	if err != nil {
		return s, err
	}
	for _, g := range groups {
		s.Groups = append(s.Groups, GroupCount{Group: g.Group, Parked: g.Parked})
	}

	sagas := sagadb.New(core)
	counts, overdue, err := sagas.Stats(ctx, mostRows)
	if err != nil {
		return s, err
	}
	for _, c := range counts {
		s.Sagas = append(s.Sagas, SagaCount{Kind: c.Kind, Status: saga.Status(c.Status), Count: c.N})
	}
	s.SagasOverdue = overdue
	s.OldestRetryingSaga, err = sagas.OldestRetrying(ctx, counts)
	return s, err
}
