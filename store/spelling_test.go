package store_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/testdb"
)

// awaitWaiter returns once a session waits for an advisory lock that tx has.
func awaitWaiter(t *testing.T, db *testdb.DB, tx testdb.OwnTx) {
	t.Helper()
	var pid int
	require.NoError(t, tx.Get(t.Context(), &pid, `SELECT pg_backend_pid()`))
	db.AwaitInt(t, 1, `SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'advisory' AND $1::integer = ANY (pg_blocking_pids(pid))`, pid)
}

// The holders take their locks as the first release does, with a schema or without.
func TestALockIsTheSameHoweverTheSchemaIsFound(t *testing.T) {
	t.Parallel()
	lockKey := func(ctx context.Context, db *testdb.DB) error {
		return db.Core().Run(ctx, db.Core().Lock("sagas", " p"))
	}
	migrate := func(ctx context.Context, db *testdb.DB) error { return db.Store.Migrate(ctx) }
	for _, tt := range []struct {
		name    string
		unnamed bool
		held    func(schema string) string
		take    func(context.Context, *testdb.DB) error
	}{
		{"a key, by two that name it", false, func(s string) string { return `"` + s + `".onceward_sagas p` }, lockKey},
		{"a key, by one that names it and one that does not", true, func(s string) string { return `"` + s + `".onceward_sagas p` }, lockKey},
		{"a key, by two that do not", true, func(string) string { return `onceward_sagas p` }, lockKey},
		{"a migration, by one that names it and one that does not", true, func(s string) string { return `onceward migrate ` + s }, migrate},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			db := testdb.Empty(t, testdb.Pgx)
			db.Exec(t, `CREATE SCHEMA `+db.Schema)
			if strings.HasPrefix(tt.name, "a key") {
				require.NoError(t, db.Store.Migrate(t.Context()))
			}
			taker := db
			if tt.unnamed {
				taker = db.BySearchPath(t)
			}
			holder := db.Begin(t)
			require.NoError(t, holder.Exec(t.Context(), `SELECT pg_advisory_xact_lock(hashtextextended($1::text, 0))`, tt.held(db.Schema)))
			taken := make(chan error, 1)
			go func() { taken <- tt.take(t.Context(), taker) }()
			awaitWaiter(t, db, holder)
			require.NoError(t, holder.Rollback(t.Context()))
			require.NoError(t, testdb.Receive(t, taken))
		})
	}
}

func TestAWakeArrivesHoweverTheSchemaIsFound(t *testing.T) {
	t.Parallel()
	named := testdb.New(t, testdb.Pgx)
	unnamed := named.BySearchPath(t)
	for subject, dbs := range map[string][2]*testdb.DB{"to the named": {unnamed, named}, "to the unnamed": {named, unnamed}} {
		watcher := dbs[1].Core().Watch(subject)
		defer watcher.Close()
		testdb.Receive(t, watcher.C()) // it is listening
		// A wake that takes a second to send is dropped.
		testdb.Repeat(t, "a wake arrives "+subject, func() bool {
			dbs[0].Core().Wake(t.Context(), subject)
			select {
			case <-watcher.C():
				return true
			case <-time.After(time.Second):
				return false
			}
		})
	}
}
