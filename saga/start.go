package saga

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/check"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/work/lease"
)

// begin returns a new instance's row, with no owner.
func (s *Saga[S, Tx]) begin(ctx context.Context, key string, state *S) (*change, error) {
	limits := s.crew.core.Limits
	c := &change{release: true, record: record{
		id: ids.NewULID().String(), kind: s.kind, key: key, origin: onceward.OriginFrom(ctx),
		status: StatusRunning, plan: strings.Join(s.plan, " "), step: s.plan[0],
	}}
	c.origin.CorrelationID = cmp.Or(c.origin.CorrelationID, c.id)
	var err error
	c.state, err = encodeState(state, limits)
	sum := sha256.Sum256(c.state)
	c.fingerprint = sum[:]
	return c, cmp.Or(ctx.Err(), check.Name("saga key", key, limits.NameBytes), check.Origin(c.origin, limits), err)
}

// observeStart begins the operation, and puts the instance in its trace. Call
// end with the id of the instance that has the key.
func (s *Saga[S, Tx]) observeStart(ctx context.Context, c *change) (end func(id string, err error)) {
	own := c.id
	ctx, finish := s.crew.core.Observe(onceward.WithOrigin(ctx, c.origin), onceward.Operation{Kind: onceward.OpStart, Name: s.kind, SagaID: own})
	traced := onceward.OriginFrom(ctx)
	c.origin.TraceParent, c.origin.TraceState = traced.TraceParent, traced.TraceState
	return func(id string, err error) {
		result := onceward.Result{Outcome: onceward.OutcomeDone, Err: err}
		switch {
		case errors.Is(err, ErrConflict):
			result.Outcome = onceward.OutcomeConflict
		case err != nil:
			result.Outcome = onceward.OutcomeFailed
		case id != own:
			result.Outcome = onceward.OutcomeDuplicate
		}
		finish(result)
	}
}

// start writes a new instance. If this process's worker has room, the instance
// is written as already its own, and here yields the record as it lets go.
func (s *Saga[S, Tx]) start(ctx context.Context, key string, state *S) (id string, here <-chan record, err error) {
	c, err := s.begin(ctx, key, state)
	if err != nil {
		return "", nil, err
	}
	end := s.observeStart(ctx, c)
	defer func() { end(id, err) }()
	type answer struct {
		receipt
		err error
	}
	crew, answered, ended := s.crew, make(chan answer, 1), make(chan record, 1)
	insert := func() bool {
		r, err := crew.journal.commit(c, true)
		answered <- answer{r, err}
		return r.written && err == nil
	}
	if sh, slots := crew.reserveUnlessBehind(); slots == 1 {
		c.owner, c.release, c.extend, c.due = lease.NewOwner(), false, true, crew.cfg.LeaseTime
		here = ended
		crew.spend(sh, func(sh *shift) {
			defer close(ended) // also if a step ends its goroutine
			if asked := time.Now(); insert() {
				ended <- s.execute(sh, c.record, asked)
			}
		})
	} else {
		go func() {
			if insert() {
				crew.core.Wake(context.Background(), wakeSubject)
			}
		}()
	}

	select {
	case a := <-answered:
		if a.err != nil {
			return "", nil, a.err
		}
		if a.written {
			return c.id, here, nil
		}
		id, err = s.attach(ctx, c, crew.core.Query)
		return id, nil, err
	case <-ctx.Done():
		return "", nil, ctx.Err()
	}
}

// attach returns the id of the instance that has c's key.
func (s *Saga[S, Tx]) attach(ctx context.Context, c *change, run runner) (string, error) {
	r, err := s.crew.find(ctx, run, s.kind, c.key)
	if err == nil && !bytes.Equal(r.fingerprint, c.fingerprint) {
		return "", ErrConflict
	}
	return r.id, err
}

// runner sends statements, in a transaction or outside one.
type runner func(context.Context, ...storage.Statement) error

func (c *crew) find(ctx context.Context, run runner, kind, key string) (r record, err error) {
	if err := check.Name("saga key", key, c.core.Limits.NameBytes); err != nil {
		return r, err
	}
	err = run(ctx, storage.Statement{SQL: byKeySQL, Args: []any{key, kind}, Row: r.scan})
	if err == nil && r.id == "" {
		err = fmt.Errorf("key %q: %w", key, onceward.ErrNotFound)
	}
	return r, err
}

func (s *Saga[S, Tx]) claim(ctx context.Context, n int) (tasks []func(*shift), err error) {
	crew, asked := s.crew, time.Now()
	err = crew.core.Run(ctx, crew.core.UseIndexes(), storage.Statement{
		SQL: claimSQL, Args: []any{s.kind, n, lease.NewOwner(), crew.cfg.LeaseTime.Microseconds()},
		Row: func(row storage.Row) error {
			var r record
			tasks = append(tasks, func(sh *shift) { s.execute(sh, r, asked) })
			return r.scan(row)
		},
	})
	return tasks, err
}
