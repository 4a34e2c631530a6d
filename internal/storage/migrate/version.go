package migrate

import (
	"context"
	"errors"
	"fmt"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
)

// Version is where a database's tables stand.
type Version struct {
	Current int // the database's last migration, or 0
	Latest  int // this release's

	compatibleFrom int
}

// Read returns the version of c's tables.
func Read(ctx context.Context, c *storage.Core) (Version, error) {
	all := load(c.Dialect)
	v := Version{Latest: all[len(all)-1].version}
	if err := c.Query(ctx, v.read()); err != nil && !errors.Is(err, storage.ErrNotMigrated) {
		return Version{}, err
	}
	return v, nil
}

func (v *Version) read() driver.Op {
	return driver.SQL(`SELECT coalesce(max(version), 0), coalesce(max(compatible_from), 0) FROM {migrations}`).Into(&v.Current, &v.compatibleFrom)
}

// Err says why this release cannot run on the tables, or returns nil.
func (v Version) Err() error {
	switch {
	case v.Current < v.Latest:
		return fmt.Errorf("%w (it is at version %d of %d)", storage.ErrNotMigrated, v.Current, v.Latest)
	case v.compatibleFrom > v.Latest:
		return fmt.Errorf("%w (it is at version %d, and this release knows %d)", storage.ErrNewerSchema, v.Current, v.Latest)
	}
	return nil
}

// Check refuses tables that this release cannot run on. Every Run begins with
// it. It passes a database that cannot be reached, since a Run outlasts outages.
func Check(ctx context.Context, c *storage.Core) error {
	v, err := Read(ctx, c)
	if err != nil {
		c.Log.DebugContext(ctx, "onceward: the tables' version was not checked", "error", err)
		return nil
	}
	return v.Err()
}
