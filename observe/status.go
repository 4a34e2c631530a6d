package observe

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/internal/storage"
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

	// Relays is the number of relays that are running.
	Relays int64

	// Groups lists the consumer groups that have parked messages, by name.
	Groups []GroupCount

	// Sagas counts instances, by status and then by kind.
	Sagas []SagaCount

	// SagasOverdue is the longest that a saga or a time-out has been due with
	// no worker taking it up.
	SagasOverdue time.Duration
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
	c := &census{core: (*storage.DB[Tx])(db).Core()}
	var s Status
	for _, read := range []func(context.Context, *Status) error{c.outbox, c.groups, c.sagas} {
		if err := read(ctx, &s); err != nil {
			return Status{}, fmt.Errorf("observe: read the status: %w", err)
		}
	}
	return s, nil
}

const oldestSQL = `SELECT {now},
	(SELECT created_at FROM {outbox} ORDER BY seq LIMIT 1),
	(SELECT created_at FROM {outbox_held} WHERE state = 'retrying' ORDER BY seq LIMIT 1),
	(SELECT due_at FROM {outbox_held} WHERE outage = false AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
	(SELECT count(*) FROM {outbox_relays} WHERE expires_at > {now})`

func (c *census) outbox(ctx context.Context, s *Status) error {
	var now, fresh, retrying, due time.Time
	err := c.query(ctx, storage.Statement{
		SQL: oldestSQL,
		Row: storage.Into(storage.Time(&now), storage.Time(&fresh), storage.Time(&retrying), storage.Time(&due), &s.Relays),
	})
	if err != nil {
		return err
	}
	s.OldestPending = longestSince(now, fresh, retrying, due)

	err = c.count(ctx,
		tally{into: &s.Pending, table: "{outbox}", indexed: "true", order: "seq"},
		tally{into: &s.Retrying, table: "{outbox_held}", indexed: "state = 'retrying'", order: "seq"},
		tally{into: &s.Parked, table: "{outbox_held}", indexed: "state = 'parked'", order: "seq"},
		tally{into: &s.Delayed, table: "{outbox_held}", indexed: "outage = false AND due_at IS NOT NULL", order: "due_at", filter: "state = 'delayed'"})
	s.Pending += s.Retrying
	return err
}

const nextGroupSQL = `SELECT consumer_group FROM {dedup_parked} WHERE consumer_group > $1 ORDER BY consumer_group LIMIT 1`

func (c *census) groups(ctx context.Context, s *Status) error {
	for group := ""; len(s.Groups) < mostRows; {
		if found, err := c.hop(ctx, nextGroupSQL, &group); err != nil {
			return err
		} else if !found {
			break
		}
		s.Groups = append(s.Groups, GroupCount{Group: group})
	}
	tallies := make([]tally, len(s.Groups))
	for i, g := range s.Groups {
		tallies[i] = tally{
			into: &s.Groups[i].Parked, table: "{dedup_parked}", indexed: "consumer_group = $1", order: "seq", args: []any{g.Group},
			filter: "due_at IS NULL", // or else it is being replayed
		}
	}
	err := c.count(ctx, tallies...)
	s.Groups = slices.DeleteFunc(s.Groups, func(g GroupCount) bool { return g.Parked == 0 })
	return err
}

const (
	// ~ sorts after every id.
	nextPairSQL = `SELECT status, kind FROM {sagas} WHERE (status, kind, id) > ($1, $2, '~') ORDER BY status, kind, id LIMIT 1`

	sagaDueSQL = `SELECT {now},
		(SELECT due_at FROM {sagas} WHERE kind = $1 AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
		(SELECT due_at FROM {saga_timeouts} WHERE kind = $1 ORDER BY due_at LIMIT 1)`
)

func (c *census) sagas(ctx context.Context, s *Status) error {
	var status, kind string
	var due []storage.Statement
	kinds := map[string]bool{}
	overdue := func(row storage.Row) error {
		var now, instance, timeout time.Time
		err := row.Scan(storage.Time(&now), storage.Time(&instance), storage.Time(&timeout))
		s.SagasOverdue = max(s.SagasOverdue, longestSince(now, instance, timeout))
		return err
	}
	for len(s.Sagas) < mostRows {
		if found, err := c.hop(ctx, nextPairSQL, &status, &kind); err != nil {
			return err
		} else if !found {
			break
		}
		s.Sagas = append(s.Sagas, SagaCount{Kind: kind, Status: saga.Status(status)})
		if !kinds[kind] {
			kinds[kind], due = true, append(due, storage.Statement{SQL: sagaDueSQL, Args: []any{kind}, Row: overdue})
		}
	}
	if err := c.query(ctx, due...); err != nil {
		return err
	}
	tallies := make([]tally, len(s.Sagas))
	for i, n := range s.Sagas {
		tallies[i] = tally{
			into: &s.Sagas[i].Count, table: "{sagas}", indexed: "status = $1 AND kind = $2", order: "id",
			args: []any{string(n.Status), n.Kind},
		}
	}
	return c.count(ctx, tallies...)
}

// longestSince returns the time since the earliest of those that are set and past.
func longestSince(now time.Time, times ...time.Time) (longest time.Duration) {
	for _, t := range times {
		if !t.IsZero() {
			longest = max(longest, now.Sub(t))
		}
	}
	return longest
}
