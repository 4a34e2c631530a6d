package storage

import (
	"context"
	"errors"
	"time"

	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/gather"
	"github.com/onceward/onceward/internal/work/lease"
)

// ErrRowLocked says that a lease was neither renewed nor lost, and may be tried again.
var ErrRowLocked = errors.New("the lease's row is locked by another transaction")

const (
	// gatherTime is enough for the leases that wake at one instant to meet.
	gatherTime = 2 * time.Millisecond

	// RenewalLockWait is how long one renewal may keep a connection from the others,
	// while it waits for a row.
	RenewalLockWait = 250 * time.Millisecond
)

// Renew is RunIndexed for operations that extend one lease. They wait neither for
// the user's work nor for the library's other statements.
func (c *Core) Renew(ctx context.Context, ops ...Op) error {
	ctx, began := c.awaitRenewal(ctx)
	at, err := c.renew(ctx, c.Dialect.LimitLockWait(RenewalLockWait), driver.Ops(ops))
	began(at)
	return err
}

func (c *Core) renew(ctx context.Context, ops ...Op) (began time.Time, err error) {
	began, err = c.conn.Renew(ctx, c.statements(driver.Ops{c.Dialect.UseIndexes(), driver.Ops(ops)}))
	return began, c.explain(ctx, err)
}

// awaitRenewal lets a renewal wait past its lease's end where whatever holds it up
// also keeps every rival from taking the lease.
func (c *Core) awaitRenewal(ctx context.Context) (context.Context, func(time.Time)) {
	if c.Dialect.OneWriter() {
		return lease.Await(ctx)
	}
	return ctx, func(time.Time) {}
}

// Leases is a table whose leases are renewed together. Declare one for each table.
type Leases[T any] struct {
	dialect.Leases

	// Fields returns where the columns of Returning go, if there are any.
	Fields func(*T) []any
}

type renewal[T any] struct {
	value         T
	held, renewed bool
	began         time.Time
}

// Renew extends the lease that args describe, in the order of l.Columns, with any
// others that are asked for at about the same time. It reports false if the lease
// has another owner, and returns ErrRowLocked instead of waiting for its row.
func (l *Leases[T]) Renew(ctx context.Context, c *Core, args ...any) (value T, held bool, err error) {
	batcher, ok := c.renewers.Load(l)
	if !ok {
		batcher, _ = c.renewers.LoadOrStore(l, gather.New(gatherTime, func(ctx context.Context, rows [][]any) ([]renewal[T], error) {
			return l.renewAll(ctx, c, rows)
		}))
	}
	ctx, began := c.awaitRenewal(ctx)
	r, err := batcher.(*gather.Batcher[[]any, renewal[T]]).Do(ctx, args)
	if r.held && !r.renewed {
		return value, false, ErrRowLocked
	}
	began(r.began)
	return r.value, r.held, err
}

func (l *Leases[T]) renewAll(ctx context.Context, c *Core, rows [][]any) ([]renewal[T], error) {
	for i, row := range rows {
		rows[i] = append(row[:len(row):len(row)], int64(i))
	}
	results := make([]renewal[T], len(rows))
	began, err := c.renew(ctx, c.Dialect.Renew(l.Leases, rows, func(row driver.Row) error {
		var i int64
		r := renewal[T]{held: true}
		dest := []any{&i, &r.renewed}
		if l.Fields != nil {
			dest = append(dest, l.Fields(&r.value)...)
		}
		err := row.Scan(dest...)
		results[i] = r
		return err
	}))
	for i := range results {
		results[i].began = began
	}
	return results, err
}
