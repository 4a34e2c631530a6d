package inspect_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/inspect"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/store"
)

// prunedTable is a table whose rows expire.
type prunedTable struct {
	name, table, key string
	count            func(inspect.Pruned) int64

	// A row is an expiry, a key, and these. BYTES stands for the binary type.
	columns, values string

	// more runs once the rows are in, and kept lists the keys that must stay.
	more []string
	kept []string

	// Each row has one in this table, which must go and stay with it.
	dependant, dependantKey string
}

var prunedTables = []prunedTable{
	{
		name: "marks", table: "{dedup_marks}", key: "id", count: func(p inspect.Pruned) int64 { return p.Marks },
		columns: "marked_at, attempts, consumer_group, state, topic, correlation_id", values: `{now}, 1, 'g', 'done', 't', ''`,
		more: []string{
			`INSERT INTO {dedup_marks} (expires_at, id, marked_at, attempts, consumer_group, state, topic, correlation_id)
				VALUES (NULL, 'parked', {now}, 1, 'g', 'parked', 't', ''), ({time 0}, 'replaying', {now}, 1, 'g', 'retrying', 't', '')`,
			`INSERT INTO {dedup_parked} (retention, id, consumer_group, head, payload)
				SELECT 0, id, 'g', CAST('' AS BYTES), CAST('' AS BYTES) FROM {dedup_marks} WHERE state <> 'done'`,
		},
		kept: []string{"parked", "replaying", "young"},
	},
	{
		name: "sagas", table: "{sagas}", key: "id", count: func(p inspect.Pruned) int64 { return p.Sagas },
		columns: "key, created_at, updated_at, kind, status, owner, plan, step, correlation_id, fingerprint, envelope, state",
		values:  `name, {now}, {now}, 'order', 'done', '', '', '', '', CAST('' AS BYTES), CAST('' AS BYTES), CAST('' AS BYTES)`,
		more: []string{
			`INSERT INTO {sagas} (id, key, created_at, updated_at, kind, status, owner, plan, step, correlation_id, fingerprint, envelope, state)
				SELECT 'stuck', 'stuck', {time 0}, {time 0}, kind, 'stuck', '', '', '', '', state, state, state FROM {sagas} WHERE id = 'young'`,
			`INSERT INTO {saga_history} (at, saga_id, event, step) SELECT {now}, id, 'done', 'a' FROM {sagas}`,
		},
		kept:      []string{"stuck", "young"},
		dependant: "{saga_history}", dependantKey: "saga_id",
	},
	{
		name: "barriers", table: "{barriers}", key: "key", count: func(p inspect.Pruned) int64 { return p.Barriers },
		columns: "created_at, participant, state, correlation_id", values: `{now}, 'payments', 'done', ''`,
		kept: []string{"young"},
	},
}

// fill writes so many expired rows, with keys from old-1 on, and those that must stay.
func (p prunedTable) fill(t *testing.T, db *testdb.DB, expired int) {
	t.Helper()
	bytes := "blob"
	if db.Postgres() {
		bytes = "bytea"
	}
	rows := fmt.Sprintf(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
		INSERT INTO %s (expires_at, %s, %s) SELECT expiry, name, %s
		FROM (SELECT {time i} AS expiry, 'old-' || i AS name FROM n UNION ALL SELECT {after %d}, 'young') named`,
		expired, p.table, p.key, p.columns, p.values, time.Hour.Microseconds())
	for _, sql := range append([]string{rows}, p.more...) {
		db.Exec(t, strings.ReplaceAll(sql, "BYTES", bytes))
	}
}

func (p prunedTable) requireLeft(t *testing.T, db *testdb.DB, keys ...string) {
	t.Helper()
	require.Equal(t, len(keys), db.Int(t, `SELECT count(*) FROM `+p.table))
	require.ElementsMatch(t, keys, testdb.Column[string](t, db, `SELECT `+p.key+` FROM `+p.table))
	if p.dependant != "" {
		require.ElementsMatch(t, keys, testdb.Column[string](t, db, `SELECT `+p.dependantKey+` FROM `+p.dependant))
	}
}

// startPruner prunes from a pool of its own. wait returns how many of p's rows it took.
func (p prunedTable) startPruner(t *testing.T, db *testdb.DB) (wait func() int) {
	d, done := inspect.New(db.Reopen(t, store.Config{}).Store), make(chan struct{})
	var pruned inspect.Pruned
	var err error
	go func() {
		defer close(done)
		pruned, err = d.Prune(t.Context(), 0, func(string) {})
	}()
	return func() int {
		t.Helper()
		testdb.Receive(t, done)
		require.NoError(t, err)
		return int(p.count(pruned))
	}
}

// pruneBatch is how many rows a pruner deletes in one transaction.
const pruneBatch = 1000

func TestTwoPrunersAtOnceTakeAllThatHasExpiredAndNothingElse(t *testing.T) {
	t.Parallel()
	const expired = 2*pruneBatch + 10 // so that one of them must go round again
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, p := range prunedTables {
			t.Run(p.name, func(t *testing.T) {
				p.fill(t, db, expired)
				first, second := p.startPruner(t, db), p.startPruner(t, db)
				assert.Equal(t, expired, first()+second())
				p.requireLeft(t, db, p.kept...)
			})
		}
	})
}

// SQLite has one writer at a time, and so no locks on rows.
func TestAPrunerWaitsNeitherForAnotherNorForALockedRow(t *testing.T) {
	t.Parallel()
	const expired = 2*pruneBatch + 10
	testdb.EachPostgres(t, func(t *testing.T, db *testdb.DB) {
		// The gate holds up the first delete from a table, with its rows still locked.
		db.Exec(t, `CREATE TABLE {gate} AS SELECT 1 AS n`)
		db.Exec(t, `CREATE SEQUENCE {deletes}`)
		db.Exec(t, `CREATE FUNCTION {hold_first}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF nextval('{deletes}') = 1 THEN PERFORM FROM {gate} FOR UPDATE; END IF;
			RETURN NULL; END $$`)
		for _, p := range prunedTables {
			t.Run(p.name, func(t *testing.T) {
				ctx := t.Context()
				p.fill(t, db, expired)
				db.Exec(t, `ALTER SEQUENCE {deletes} RESTART`)
				db.Exec(t, `CREATE TRIGGER hold_first AFTER DELETE ON `+p.table+` EXECUTE FUNCTION {hold_first}()`)
				defer db.Exec(t, `DROP TRIGGER hold_first ON `+p.table)
				writer, gate := db.Begin(t), db.Begin(t)
				defer writer.Rollback(context.Background()) //nolint:errcheck // for a test that fails first
				defer gate.Rollback(context.Background())   //nolint:errcheck // likewise
				require.NoError(t, writer.Exec(ctx, `SELECT FROM `+p.table+` WHERE `+p.key+` = 'old-1' FOR UPDATE`))
				require.NoError(t, gate.Exec(ctx, `SELECT FROM {gate} FOR UPDATE`))

				first := p.startPruner(t, db)
				db.AwaitInt(t, 1, `SELECT count(*) FROM {deletes} WHERE is_called`)
				require.Equal(t, expired-1-pruneBatch, p.startPruner(t, db)(), "all but the locked row and the first pruner's batch")
				require.NoError(t, gate.Commit(ctx))
				require.Equal(t, pruneBatch, first())
				p.requireLeft(t, db, append([]string{"old-1"}, p.kept...)...)

				require.NoError(t, writer.Commit(ctx))
				require.Equal(t, 1, p.startPruner(t, db)())
				p.requireLeft(t, db, p.kept...)
			})
		}
	})
}
