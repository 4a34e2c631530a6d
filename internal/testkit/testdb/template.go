package testdb

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

// template is a SQLite file just after its migration.
var template struct {
	once    sync.Once
	content []byte
	err     error
}

// copyMigrated puts a migrated SQLite file at path. Only the first is really migrated.
func copyMigrated(t testing.TB, path string) {
	t.Helper()
	template.once.Do(func() { template.content, template.err = migratedFile(path) })
	require.NoError(t, template.err)
	require.NoError(t, os.WriteFile(path, template.content, 0o600))
}

func migratedFile(path string) ([]byte, error) {
	pool, err := sql.Open("sqlite", sqlstore.SQLiteDSN(path))
	if err != nil {
		return nil, err
	}
	db, err := sqlstore.SQLite(pool, store.Config{})
	if err == nil {
		err = db.Migrate(context.Background())
	}
	if err == nil {
		_, err = pool.Exec(`PRAGMA wal_checkpoint(TRUNCATE)`)
	}
	if err = errors.Join(err, pool.Close()); err != nil {
		return nil, err
	}
	return os.ReadFile(path)
}
