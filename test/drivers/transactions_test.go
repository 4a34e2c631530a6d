package drivers

import (
	"context"
	"database/sql"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/idempotency"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/observe/lag"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

const write = `INSERT INTO {effects} VALUES ('x')`

func TestEachDriversMissingTablesAreUnderstood(t *testing.T) {
	t.Parallel()
	on(t, allDrivers, func(t *testing.T, db *testdb.DB) {
		empty := testdb.Empty(t, db.Backend)
		_, _, err := outbox.NewDeadLetters(empty.Store).List(t.Context(), onceward.Page{})
		require.ErrorIs(t, err, store.ErrNotMigrated)
		require.NoError(t, empty.Store.Migrate(t.Context()))
	})
}

func TestSQLiteDSNHoldsOnEachDriver(t *testing.T) {
	t.Parallel()
	on(t, sqliteDrivers, func(t *testing.T, db *testdb.DB) {
		pool, err := sql.Open(map[string]string{"sqlite": "sqlite", "mattn": "sqlite3"}[db.Backend.Name],
			sqlstore.SQLiteDSN(filepath.Join(t.TempDir(), "a?b#c%d.db")))
		require.NoError(t, err)
		defer pool.Close()
		for pragma, want := range map[string]string{"journal_mode": "wal", "synchronous": "2", "foreign_keys": "1", "busy_timeout": "10000"} {
			var got string
			require.NoError(t, pool.QueryRow("PRAGMA "+pragma).Scan(&got))
			assert.Equal(t, want, got, pragma)
		}
	})
}

func TestACertainFailureIsNeverReportedAsUnknown(t *testing.T) {
	t.Parallel()
	on(t, postgresDrivers, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		db.Exec(t, `CREATE FUNCTION {full}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN `+raise("53100")+`; END $$`)
		db.Exec(t, `CREATE TRIGGER fault BEFORE INSERT ON {idempotency} FOR EACH ROW WHEN (NEW.key = 'full') EXECUTE FUNCTION {full}()`)
		for key, during := range map[string]func(context.Context, *trial, testdb.Tx) error{
			"full":      returns(nil),
			"lost":      ignored(loseConnection),
			"timed out": ignored(timeOutAWrite),
			"failed":    ignored(runs(`SELECT 1/0`)),
			"idle":      func(ctx context.Context, r *trial, tx testdb.Tx) error { r.idleOut(ctx, tx); return nil },
		} {
			t.Run(key, func(t *testing.T) {
				r := newTrial(t, db, part{}, way{during: during}, key)
				_, err := must(idempotency.NewAtomic[int](r.far.Store, "op", idempotency.Config{}))(r).Do(t.Context(), r.request(),
					func(ctx context.Context, tx testdb.Tx) (int, []onceward.Message, error) {
						return 0, nil, r.code(ctx, tx)
					})
				errs := []error{err}
				if key != "full" { // with nothing to send before COMMIT
					errs = append(errs, r.inOwnTx(t.Context()))
				}
				for _, err := range errs {
					require.Error(t, err)
					require.NotErrorIs(t, err, store.ErrCommitUnknown)
				}
				assert.Zero(t, db.Int(t, `SELECT count(*) FROM {effects}`))
			})
		}
	})
}

func TestALostReplyToCommitIsUnknownOnEachDriver(t *testing.T) {
	t.Parallel()
	on(t, postgresDrivers, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		proxy := faultproxy.New(t, db.URL)
		far := db.Via(t, proxy.URL(), store.Config{})
		for _, leak := range []bool{false, closesRowsAtCommit(db)} {
			proxy.LoseCommitReply()
			require.ErrorIs(t, far.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				err := tx.Raw(ctx, write)
				if leak {
					leaveRowsOpen(ctx, t, tx, `SELECT generate_series(1, 3)`)
				}
				return err
			}), store.ErrCommitUnknown)
		}
	})
}

// closesRowsAtCommit reports whether the driver can commit a transaction whose rows are open.
func closesRowsAtCommit(db *testdb.DB) bool {
	return db.Backend.Name != testdb.Pgx.Name && db.Backend.Name != bun.Name
}

//nolint:sqlclosecheck,rowserrcheck // that is the fault
func leaveRowsOpen(ctx context.Context, t *testing.T, tx testdb.Tx, query string) {
	switch native := tx.Native.(type) {
	case *sql.Tx:
		rows, err := native.QueryContext(ctx, query)
		require.NoError(t, err)
		require.True(t, rows.Next())
	case pgx.Tx:
		rows, err := native.Query(ctx, query)
		require.NoError(t, err)
		require.True(t, rows.Next())
	}
}

func TestRowsLeftOpenAreClosedOrAreTheCodesFailure(t *testing.T) {
	t.Parallel()
	on(t, []testdb.Backend{testdb.Pgx, testdb.SQL, pq, testdb.SQLite, mattn}, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		err := db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
			leaveRowsOpen(ctx, t, tx, db.Core().Expand(`INSERT INTO {effects} VALUES ('a'), ('b') RETURNING id`))
			return nil
		})
		if closesRowsAtCommit(db) {
			require.NoError(t, err)
			assert.Equal(t, 2, db.Int(t, `SELECT count(*) FROM {effects}`))
			return
		}
		require.ErrorContains(t, err, "rows that were not closed")
		assert.NotErrorIs(t, err, onceward.ErrUnavailable)
	})
}

func TestACallbackThatEndsItsTransactionHasFailed(t *testing.T) {
	t.Parallel()
	on(t, allDrivers[1:], func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		for _, result := range []error{nil, errBoom} {
			err := db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) error {
				require.NoError(t, errors.Join(tx.Raw(ctx, write), tx.Native.(*sql.Tx).Rollback()))
				return result
			})
			require.ErrorContains(t, err, "had already ended")
			assert.NotErrorIs(t, err, onceward.ErrUnavailable)
		}
	})
}

func TestNothingIsWrittenInYourOwnTransactionOnceSQLiteHasEndedIt(t *testing.T) {
	t.Parallel()
	on(t, sqliteDrivers, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		r, ctx, box := &trial{t: t, id: "key"}, t.Context(), outbox.New(db.Store)
		op := must(idempotency.NewAtomic[int](db.Store, "op", idempotency.Config{}))(r)
		s := must(saga.New(must(saga.NewWorker(db.Store, saga.WorkerConfig{}))(r), "kind", []saga.Step[int]{{Name: "s", Do: saga.Call(r.call)}}, saga.Config{}))(r)
		end := func(tx testdb.Tx) { require.Error(t, tx.Raw(ctx, `INSERT INTO {guarded} VALUES (1)`)) }
		do := func(tx testdb.Tx, work func()) error {
			_, err := op.DoTx(ctx, tx, r.request(), func(context.Context, testdb.Tx) (int, []onceward.Message, error) {
				work()
				return 0, []onceward.Message{{Topic: "t"}}, nil
			})
			return err
		}
		for name, use := range map[string]func(testdb.Tx) error{
			"Enqueue": func(tx testdb.Tx) error { end(tx); return box.Enqueue(ctx, tx, onceward.Message{Topic: "t"}) },
			"EnqueueAfter": func(tx testdb.Tx) error {
				end(tx)
				_, err := box.EnqueueAfter(ctx, tx, 0, onceward.Message{Topic: "t"})
				return err
			},
			"StartTx":             func(tx testdb.Tx) error { end(tx); _, err := s.StartTx(ctx, tx, "key", 0); return err },
			"DoTx":                func(tx testdb.Tx) error { end(tx); return do(tx, func() {}) },
			"DoTx whose work did": func(tx testdb.Tx) error { return do(tx, func() { end(tx) }) },
		} {
			tx := db.Begin(t)
			require.NoError(t, tx.Raw(ctx, write))
			require.ErrorContains(t, use(tx.Tx), "had already ended", name)
			require.Error(t, tx.Commit(ctx), name)
			for _, table := range []string{"{effects}", "{outbox}", "{outbox_held}", "{sagas}", "{idempotency}"} {
				assert.Zero(t, db.Int(t, `SELECT count(*) FROM `+table), "%s wrote to %s", name, table)
			}
		}
	})
}

func TestDoTxRecordsNothingIfItsWorkRollsBack(t *testing.T) {
	t.Parallel()
	on(t, allDrivers, func(t *testing.T, db *testdb.DB) {
		r := &trial{t: t, id: "key"}
		_, err := must(idempotency.NewAtomic[int](db.Store, "op", idempotency.Config{}))(r).DoTx(t.Context(), db.Begin(t).Tx, r.request(),
			func(ctx context.Context, tx testdb.Tx) (int, []onceward.Message, error) {
				return 0, []onceward.Message{{Topic: "t"}}, tx.Raw(ctx, `ROLLBACK`)
			})
		require.Error(t, err)
		assert.Zero(t, db.Int(t, `SELECT (SELECT count(*) FROM {idempotency}) + (SELECT count(*) FROM {outbox})`))
	})
}

func TestAWriteThatOutlivesItsSQLiteTransactionAndItsContextNeverCommits(t *testing.T) {
	t.Parallel()
	on(t, sqliteDrivers, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		for i := range 20 {
			ctx, cancel := context.WithCancel(t.Context())
			require.Error(t, db.Store.InTx(ctx, func(ctx context.Context, tx testdb.Tx) error {
				require.Error(t, tx.Raw(ctx, `INSERT INTO {guarded} VALUES (1)`))
				time.AfterFunc(time.Duration(i)*100*time.Microsecond, cancel)
				return tx.Raw(context.Background(), `INSERT INTO {effects}
					WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 5000) SELECT max(n) FROM c`)
			}))
			cancel()
		}
		assert.Zero(t, db.Int(t, `SELECT count(*) FROM {effects}`))
	})
}

func TestLagIsSummarisedOnEachDriver(t *testing.T) {
	t.Parallel()
	on(t, allDrivers, func(t *testing.T, db *testdb.DB) {
		db.Exec(t, `INSERT INTO {lag} (created_at, done_at, took, id, consumer_group, topic, correlation_id, error)
			VALUES ({now}, {after 1500000}, 0, 'm', '', 't', '', '')`)
		summaries, err := lag.NewTable(db.Store).Summarize(t.Context(), time.Hour)
		require.NoError(t, err)
		require.Len(t, summaries, 1)
		assert.Equal(t, 1500*time.Millisecond, summaries[0].P50)
	})
}

func TestASQLiteConnectionCommitsAgainOnceItsCallbackIsOver(t *testing.T) {
	t.Parallel()
	on(t, sqliteDrivers, func(t *testing.T, db *testdb.DB) {
		createTables(t, db)
		one := *db
		one.Backend.PoolSize = 1
		db = one.Reopen(t, store.Config{})
		for i, end := range []func(cancel func()) error{
			func(func()) error { return nil },
			func(func()) error { return errBoom },
			func(cancel func()) error { cancel(); return nil },
		} {
			ctx, cancel := context.WithCancel(t.Context())
			_ = db.Store.InTx(ctx, func(context.Context, testdb.Tx) error { return end(cancel) })
			cancel()
			tx := db.Begin(t)
			require.NoError(t, errors.Join(tx.Raw(t.Context(), write), tx.Commit(t.Context())))
			require.Equal(t, i+1, db.Int(t, `SELECT count(*) FROM {effects}`))
		}
	})
}
