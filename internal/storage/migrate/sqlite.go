package migrate

import (
	"github.com/onceward/onceward/internal/storage/driver"
)

type sqlite struct{}

// lock leaves it to the write lock.
func (sqlite) lock(string, *bool) driver.Op { return nil }

func (sqlite) prelude(string) []string {
	return []string{`CREATE TABLE IF NOT EXISTS {migrations} (version INTEGER PRIMARY KEY, compatible_from INTEGER NOT NULL, applied_at INTEGER NOT NULL) STRICT`}
}
