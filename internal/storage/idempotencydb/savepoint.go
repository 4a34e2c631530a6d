package idempotencydb

import (
	"context"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// savepoint is a name, which may be in use several times over in a transaction.
type savepoint string

const (
	beforeClaim savepoint = "onceward_claim"
	beforeWork  savepoint = "onceward_work"
)

func (s savepoint) set() driver.Op { return driver.SQL("SAVEPOINT " + string(s)) }

func (s savepoint) release() driver.Op { return driver.SQL("RELEASE SAVEPOINT " + string(s)) }

// rollback must be sent alone: a failed transaction cannot prepare the rest of a pipeline.
func (s savepoint) rollback() driver.Op { return driver.SQL("ROLLBACK TO SAVEPOINT " + string(s)) }

func (s savepoint) undo(ctx context.Context, exec storage.Exec) error {
	if err := exec(ctx, s.rollback()); err != nil {
		return err
	}
	return exec(ctx, s.release())
}
