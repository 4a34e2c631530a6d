package store_test

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage/migrate"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

func TestMigrate(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		name    string
		migrate func(*testing.T, *testdb.DB)
	}{
		{"many processes migrate at once", func(t *testing.T, db *testdb.DB) {
			var wg sync.WaitGroup
			for range 4 {
				other := db.Reopen(t, store.Config{})
				wg.Go(func() { assert.NoError(t, other.Store.Migrate(t.Context())) })
			}
			wg.Wait()
		}},
		{"the exported script does the same", func(t *testing.T, db *testdb.DB) {
			driver := map[bool]string{true: "pgx", false: "sqlite"}[db.Postgres()]
			pool, err := sql.Open(driver, db.URL)
			require.NoError(t, err)
			_, err = pool.ExecContext(t.Context(), db.Store.MigrationSQL(0))
			require.NoError(t, err)
			require.NoError(t, pool.Close())
		}},
	} {
		for _, backend := range []testdb.Backend{testdb.Pgx, testdb.SQL, testdb.SQLite, testdb.PgxBouncer, testdb.SQLBouncer, {Name: "serializable", Driver: "pgx", Isolation: "serializable"}} {
			t.Run(tt.name+"/"+backend.Name, func(t *testing.T) {
				t.Parallel()
				db := testdb.Empty(t, backend)
				latest := version(t, db).Latest
				assert.Equal(t, store.Version{Latest: latest}, version(t, db))

				tt.migrate(t, db)
				assert.Equal(t, store.Version{Current: latest, Latest: latest, Compatible: true}, version(t, db))
				assert.Equal(t, latest, db.Int(t, `SELECT count(*) FROM {migrations}`), "the numbers have a gap")
				assert.Zero(t, db.Int(t, `SELECT count(*) FROM {outbox}`))
				assert.Empty(t, db.Store.MigrationSQL(latest))
				require.NoError(t, db.Store.Migrate(t.Context()))
			})
		}
	}
}

func version(t *testing.T, db *testdb.DB) store.Version {
	t.Helper()
	v, err := db.Store.Version(t.Context())
	require.NoError(t, err)
	return v
}

func TestTheFirstReleaseIsToldThatItCanRunOnTheTables(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		const itsLastMigration = 7
		assert.Greater(t, version(t, db).Current, itsLastMigration)
		assert.Equal(t, itsLastMigration, db.Int(t, `SELECT max(compatible_from) FROM {migrations}`))
	})
}

func TestAMigrationGivesWayWhileItsTableIsInUse(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t, testdb.Pgx)
	older, _, _ := strings.Cut(db.Store.MigrationSQL(0), "-- Onceward migration 009")
	pool, err := sql.Open("pgx", db.URL)
	require.NoError(t, err)
	defer pool.Close()
	_, err = pool.ExecContext(t.Context(), older)
	require.NoError(t, err)

	long := db.Begin(t)
	require.NoError(t, long.Exec(t.Context(), `DELETE FROM {sagas}`))
	migrated := make(chan error, 1)
	go func() { migrated <- db.Store.Migrate(t.Context()) }()
	db.AwaitInt(t, 1, `SELECT count(*) FROM pg_locks WHERE relation = '{sagas}'::regclass AND NOT granted`)
	ctx, cancel := context.WithTimeout(t.Context(), testdb.Patience)
	defer cancel()
	_, err = pool.ExecContext(ctx, db.Core().Expand(`DELETE FROM {sagas}`))
	require.NoError(t, err, "other work does not queue behind it for long")
	require.NoError(t, long.Commit(t.Context()))
	require.NoError(t, testdb.Receive(t, migrated))
	assert.True(t, version(t, db).Compatible)
}

func TestALaterReleasesTables(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		latest := version(t, db).Latest
		for i, tt := range []struct {
			name           string
			compatibleFrom int
			want           error
		}{
			{"are used after a change that this one can ignore", latest, nil},
			{"are refused after one that it cannot", latest + 2, store.ErrNewerSchema},
			{"stay refused after a harmless change on top", 1, store.ErrNewerSchema},
		} {
			current := latest + 1 + i
			db.Exec(t, `INSERT INTO {migrations} VALUES ($1, $2, {now})`, current, tt.compatibleFrom)
			assert.Equal(t, store.Version{Current: current, Latest: latest, Compatible: tt.want == nil}, version(t, db), tt.name)
			require.ErrorIs(t, db.Store.Migrate(t.Context()), tt.want, tt.name)
			require.ErrorIs(t, migrate.Check(t.Context(), db.Core()), tt.want, tt.name)
		}
	})
}

func TestBadSettingsAreRefused(t *testing.T) {
	t.Parallel()
	pool, err := sql.Open("sqlite", ":memory:")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	for _, tt := range []struct {
		open func(*sql.DB, store.Config) (*store.DB[*sql.Tx], error)
		pool *sql.DB
		cfg  store.Config
		want string
	}{
		{sqlstore.Postgres, nil, store.Config{}, "the pool is nil"},
		{sqlstore.Postgres, pool, store.Config{Schema: `a"; DROP SCHEMA public; --`}, "ASCII letters"},
		{sqlstore.SQLite, pool, store.Config{Schema: "a"}, "SQLite has no schemas"},
		{sqlstore.SQLite, pool, store.Config{Limits: onceward.Limits{PayloadBytes: -1}}, "Limits.PayloadBytes is -1"},
		{sqlstore.SQLite, pool, store.Config{Limits: onceward.Limits{NameBytes: 5000}}, "at most 800"},
	} {
		_, err := tt.open(tt.pool, tt.cfg)
		require.ErrorIs(t, err, onceward.ErrInvalid)
		require.ErrorContains(t, err, tt.want)
	}
}

func TestSQLiteDSNOpensTheFileNamed(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "a b%41#c?d=é.db")
	db := (&testdb.DB{Backend: testdb.SQLite, URL: path}).Reopen(t, store.Config{})
	require.NoError(t, db.Store.Migrate(t.Context()))
	_, err := os.Stat(path)
	require.NoError(t, err)
	assert.Equal(t, []string{"wal"}, testdb.Column[string](t, db, `PRAGMA journal_mode`))
}
