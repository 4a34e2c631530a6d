package idempotency

import (
	"context"
	"fmt"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/base/compat"
	"github.com/onceward/onceward/store"
)

// CreateConfig holds the settings of an [IdempotentCreateTemplate].
type CreateConfig struct {
	_ compat.Settings

	Config

	// Snowflakes, if set, gives each new thing a number as well.
	Snowflakes ids.SnowflakeSource
}

// IDs are the names of one new thing.
type IDs struct {
	_ compat.Keyed

	// ULID is for the primary key.
	ULID ids.ULID

	// Public is the same ULID behind the template's prefix.
	Public ids.PublicID

	// Snowflake is zero unless [CreateConfig.Snowflakes] is set.
	Snowflake ids.Snowflake
}

// CreateWork is a [Work] that is given the ids of what it creates. Put those
// that the caller needs in the result, and every retry gets the same ones.
type CreateWork[T, Tx any] func(ctx context.Context, tx Tx, id IDs) (T, []onceward.Message, error)

// IdempotentCreateTemplate creates one thing for each key. It allocates the ids,
// and commits the key, the row, its messages and the result together. It is safe
// for concurrent use: make one for each operation and share it.
type IdempotentCreateTemplate[T, Tx any] struct {
	atomic     *Atomic[T, Tx]
	prefix     string
	snowflakes ids.SnowflakeSource
}

// NewIdempotentCreateTemplate returns the template for an operation, whose
// public ids start with prefix. Give the result's type only, as in
// NewIdempotentCreateTemplate[Store](db, "store.create", "sto", CreateConfig{}).
func NewIdempotentCreateTemplate[T, Tx any](db *store.DB[Tx], operation, prefix string, cfg CreateConfig) (*IdempotentCreateTemplate[T, Tx], error) {
	if _, err := ids.NewPublicID(prefix, ids.NewULID()); err != nil {
		return nil, fmt.Errorf("idempotency: %w", err)
	}
	atomic, err := NewAtomic[T](db, operation, cfg.Config)
	if err != nil {
		return nil, err
	}
	return &IdempotentCreateTemplate[T, Tx]{atomic: atomic, prefix: prefix, snowflakes: cfg.Snowflakes}, nil
}

// Create is [Atomic.Do] with new ids. A replay allocates none.
func (c *IdempotentCreateTemplate[T, Tx]) Create(ctx context.Context, req Request, work CreateWork[T, Tx]) (Result[T], error) {
	return c.atomic.Do(ctx, req, c.withIDs(work))
}

// CreateTx is [Atomic.DoTx] with new ids. A replay allocates none.
func (c *IdempotentCreateTemplate[T, Tx]) CreateTx(ctx context.Context, tx Tx, req Request, work CreateWork[T, Tx]) (Result[T], error) {
	return c.atomic.DoTx(ctx, tx, req, c.withIDs(work))
}

func (c *IdempotentCreateTemplate[T, Tx]) withIDs(work CreateWork[T, Tx]) Work[T, Tx] {
	if work == nil {
		return nil
	}
	return func(ctx context.Context, tx Tx) (none T, _ []onceward.Message, err error) {
		id := IDs{ULID: ids.NewULID()}
		if id.Public, err = ids.NewPublicID(c.prefix, id.ULID); err != nil {
			return none, nil, err
		}
		if c.snowflakes != nil {
			if id.Snowflake, err = c.snowflakes.Next(); err != nil {
				return none, nil, fmt.Errorf("allocate a Snowflake: %w", err)
			}
		}
		return work(ctx, tx, id)
	}
}
