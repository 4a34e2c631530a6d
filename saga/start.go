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
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/work/lease"
)

// begin returns a new instance's row, with no owner.
func (s *Saga[S, Tx]) begin(ctx context.Context, key string, state *S) (*sagadb.Checkpoint, error) {
	limits := s.scheduler.core.Limits
	c := &sagadb.Checkpoint{Release: true, Record: sagadb.Record{
		ID: ids.NewULID().String(), Kind: s.kind, Key: key, Origin: onceward.OriginFrom(ctx),
		Status: sagadb.Running, Plan: strings.Join(s.plan, " "), Step: s.plan[0],
		Flow: sagadb.Flow{Present: len(s.shapes) > 0, Shapes: s.shapes},
	}}
	c.Origin.CorrelationID = cmp.Or(c.Origin.CorrelationID, c.ID)
	var err error
	c.State, err = encodeState(state, limits)
	sum := sha256.Sum256(c.State)
	c.Fingerprint = sum[:]
	return c, cmp.Or(ctx.Err(), check.Name("saga key", key, limits.NameBytes), check.Origin(c.Origin, limits), err)
}

// observeStart begins the operation, and puts the instance in its trace. Call
// end with the id of the instance that has the key.
func (s *Saga[S, Tx]) observeStart(ctx context.Context, c *sagadb.Checkpoint) (end func(id string, err error)) {
	own := c.ID
	ctx, finish := s.scheduler.core.Observe(onceward.WithOrigin(ctx, c.Origin), onceward.Operation{Kind: onceward.OpStart, Name: s.kind, SagaID: own})
	traced := onceward.OriginFrom(ctx)
	c.Origin.TraceParent, c.Origin.TraceState = traced.TraceParent, traced.TraceState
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
func (s *Saga[S, Tx]) start(ctx context.Context, key string, state *S) (id string, here <-chan sagadb.Record, err error) {
	c, err := s.begin(ctx, key, state)
	if err != nil {
		return "", nil, err
	}
	end := s.observeStart(ctx, c)
	defer func() { end(id, err) }()
	type answer struct {
		sagadb.Receipt
		err error
	}
	scheduler, answered, ended := s.scheduler, make(chan answer, 1), make(chan sagadb.Record, 1)
	insert := func() bool {
		r, err := scheduler.groupCommit.commit(c, true)
		answered <- answer{r, err}
		return r.Written && err == nil
	}
	if sess, slots := scheduler.reserveUnlessBehind(s.slots); slots == 1 {
		c.Owner, c.Release, c.Extend, c.Due = lease.NewOwner(), false, true, scheduler.cfg.LeaseTime
		here = ended
		scheduler.launch(sess, s.slots, func(sess *session) {
			defer close(ended) // also if a step ends its goroutine
			if asked := time.Now(); insert() {
				ended <- s.execute(sess, c.Record, asked)
			}
		})
	} else {
		go func() {
			if insert() {
				scheduler.core.Wake(context.Background(), sagadb.Subject)
			}
		}()
	}

	select {
	case a := <-answered:
		if a.err != nil {
			return "", nil, a.err
		}
		if a.Written {
			return c.ID, here, nil
		}
		id, err = s.attach(ctx, c, scheduler.core.Query)
		return id, nil, err
	case <-ctx.Done():
		return "", nil, ctx.Err()
	}
}

// attach returns the id of the instance that has c's key.
func (s *Saga[S, Tx]) attach(ctx context.Context, c *sagadb.Checkpoint, exec storage.Exec) (string, error) {
	r, err := s.scheduler.find(ctx, exec, s.kind, c.Key)
	if err == nil && !bytes.Equal(r.Fingerprint, c.Fingerprint) {
		return "", ErrConflict
	}
	return r.ID, err
}

func (sc *scheduler) find(ctx context.Context, exec storage.Exec, kind, key string) (r sagadb.Record, err error) {
	if err := check.Name("saga key", key, sc.core.Limits.NameBytes); err != nil {
		return r, err
	}
	err = exec(ctx, sc.table.Find(kind, key, &r))
	if err == nil && r.ID == "" {
		err = fmt.Errorf("key %q: %w", key, onceward.ErrNotFound)
	}
	return r, err
}

// plainQueue returns the worker's queue of s's instances that have no flow.
func (s *Saga[S, Tx]) plainQueue() *queue {
	sc := s.scheduler
	return &queue{kind: s.slots, name: s.kind, next: func(d sagadb.Due) time.Time { return d.Instance },
		claim: func(ctx context.Context, n, _ int) ([]func(*session), error) {
			asked := time.Now()
			claimed, err := sc.table.Claim(ctx, s.kind, n, lease.NewOwner(), sc.cfg.LeaseTime)
			return s.tasks(claimed, asked), err
		},
	}
}

// flowQueue returns the queue of those that have one, or of s's branches.
func (s *Saga[S, Tx]) flowQueue(name string) *queue {
	sc := s.scheduler
	return &queue{kind: s.slots, name: name, delivers: true, next: func(d sagadb.Due) time.Time { return d.Flow },
		claim: func(ctx context.Context, n, news int) ([]func(*session), error) {
			asked := time.Now()
			claimed, err := sc.table.ClaimFlows(ctx, name, n, news, lease.NewOwner(), sc.cfg.LeaseTime)
			if err == nil {
				_ = sc.table.NextSignals(ctx, claimed) // or else each reads its own
			}
			return s.tasks(claimed, asked), err
		},
	}
}

func (s *Saga[S, Tx]) tasks(claimed []sagadb.Record, asked time.Time) (tasks []func(*session)) {
	for _, r := range claimed {
		tasks = append(tasks, func(sess *session) { s.execute(sess, r, asked) })
	}
	return tasks
}
