package testdb

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/recycle"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/store"
)

// schema is a schema on the shared server. Migrating and dropping one costs more than
// most tests do, so one that a test has only written rows to is emptied for the next.
type schema struct {
	server, name string

	// As the migrations left it. Until then, shape is empty.
	tables, seeded []string // without rows, and with
	shape          string
}

var spareSchemas spares[*schema]

// migratedSchema returns a store on a schema that is as good as new.
func migratedSchema(t testing.TB, b Backend) *DB {
	t.Helper()
	server := testenv.Postgres(t)
	s, reused := spareSchemas.take(server)
	if !reused {
		s = &schema{server: server, name: testenv.Name(t)}
	}
	t.Cleanup(func() {
		if s.shape == "" || t.Failed() || s.connected(s.empty) != nil {
			require.NoError(t, s.drop())
			return
		}
		require.NoError(t, spareSchemas.put(server, s))
	})
	db := (&DB{Backend: b, URL: server, Schema: s.name}).Reopen(t, store.Config{})
	require.NoError(t, db.Store.Migrate(t.Context()))
	if !reused {
		require.NoError(t, s.connected(s.survey))
	}
	return db
}

// survey records what the migrations made.
func (s *schema) survey(ctx context.Context, conn *pgx.Conn) (err error) {
	err = conn.QueryRow(ctx, `SELECT array_agg(relname) FILTER (WHERE pg_relation_size(oid) = 0),
		array_agg(relname) FILTER (WHERE pg_relation_size(oid) > 0) FROM (`+membersSQL+`) m WHERE relkind = 'r'`, s.name).Scan(&s.tables, &s.seeded)
	if err == nil {
		s.shape, err = s.readShape(ctx, conn)
	}
	return err
}

// membersSQL selects the tables and sequences of the schema $1. pg_class has no index for that.
const membersSQL = `SELECT c.oid, relname::text, relkind FROM pg_depend JOIN pg_class c ON c.oid = objid
	WHERE refclassid = 'pg_namespace'::regclass AND refobjid = $1::text::regnamespace AND classid = 'pg_class'::regclass`

// shapeSQL lists what changes with any DDL or statistics in the schema $1, or once a table
// has outgrown the ten pages that the planner assumes of a new one. Autovacuum soon
// analyses the tables $2 in any schema.
const shapeSQL = `WITH members AS (` + membersSQL + `), ids AS (SELECT array_agg(oid) AS ids FROM members)
	SELECT concat_ws(' ', nspowner, nspacl) FROM pg_namespace WHERE nspname = $1::text
	UNION ALL SELECT objid::text FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = $1::text::regnamespace
	UNION ALL SELECT objid::text FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY ((TABLE ids)::oid[])
	UNION ALL SELECT concat_ws(' ', xmin, CASE WHEN relname <> ALL ($2::text[]) THEN reltuples END)
		FROM pg_class WHERE oid = ANY ((TABLE ids)::oid[])
	UNION ALL SELECT xmin::text FROM pg_attribute WHERE attrelid = ANY ((TABLE ids)::oid[])
	UNION ALL SELECT xmin::text FROM pg_sequence WHERE seqrelid = ANY ((TABLE ids)::oid[])
	UNION ALL SELECT relname FROM members WHERE pg_relation_size(oid) > 10 * 8192`

// readShape also covers the rows that the migrations wrote.
func (s *schema) readShape(ctx context.Context, conn *pgx.Conn) (shape string, err error) {
	facts := []string{shapeSQL}
	for _, table := range s.seeded {
		facts = append(facts, `SELECT xmin::text FROM `+s.qualify(table))
	}
	err = conn.QueryRow(ctx, `SELECT md5(string_agg(fact, ',' ORDER BY fact COLLATE "C")) FROM (`+
		strings.Join(facts, " UNION ALL ")+`) f (fact)`, s.name, s.seeded).Scan(&shape)
	return shape, err
}

func (s *schema) qualify(tables ...string) string {
	names := make([]string, len(tables))
	for i, table := range tables {
		names[i] = pgx.Identifier{s.name, table}.Sanitize()
	}
	return strings.Join(names, ", ")
}

var errChanged = errors.New("the test changed more than rows")

// empty removes a test's tables and rows. A query can run on after its client has gone:
// the lock waits for one that has begun, and the new name keeps out one that has not.
func (s *schema) empty(ctx context.Context, conn *pgx.Conn) error {
	known := slices.Concat(s.tables, s.seeded)
	if _, err := conn.Exec(ctx, `BEGIN ISOLATION LEVEL READ COMMITTED; LOCK `+s.qualify(known...)); err != nil {
		return err
	}
	var added, written []string
	err := conn.QueryRow(ctx, `SELECT array_agg(relname) FILTER (WHERE relname <> ALL ($2::text[])),
		array_agg(relname) FILTER (WHERE relname = ANY ($3::text[]) AND pg_relation_size(oid) > 0)
		FROM (`+membersSQL+`) m WHERE relkind = 'r'`, s.name, known, s.tables).Scan(&added, &written)
	if err == nil && len(added) > 0 {
		_, err = conn.Exec(ctx, `DROP TABLE `+s.qualify(added...)+` CASCADE`)
	}
	if err != nil {
		return err
	}
	if shape, err := s.readShape(ctx, conn); err != nil || shape != s.shape {
		return cmp.Or(err, errChanged)
	}

	var script strings.Builder
	for _, table := range written {
		script.WriteString(`DELETE FROM ` + s.qualify(table) + `;`)
	}
	name := "t_spare_" + strings.ToLower(rand.Text())
	fmt.Fprintf(&script, `SELECT setval(seqrelid, seqstart, false) FROM pg_sequence JOIN (%s) m ON m.oid = seqrelid;
		ALTER SCHEMA %s RENAME TO %s; COMMIT`, strings.ReplaceAll(membersSQL, "$1", "'"+s.name+"'"), s.name, name)
	if _, err := conn.Exec(ctx, script.String()); err != nil {
		return err
	}
	s.name = name
	return nil
}

func (s *schema) drop() error {
	return s.connected(func(ctx context.Context, conn *pgx.Conn) error {
		for {
			// It can deadlock with a query that runs on after its client has gone.
			const deadlock = "40P01"
			_, err := conn.Exec(ctx, `DROP SCHEMA IF EXISTS `+s.name+` CASCADE`)
			if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != deadlock {
				return err
			}
		}
	})
}

// connected runs work on a connection of its own, and rolls back what it leaves open.
func (s *schema) connected(work func(context.Context, *pgx.Conn) error) error {
	ctx := context.Background()
	config, err := pgxpool.ParseConfig(s.server)
	if err != nil {
		return err
	}
	config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	if recycle.Suits(s.server) {
		config.ConnConfig.DialFunc = recycle.Dial
	}
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return err
	}
	return errors.Join(work(ctx, conn), conn.Close(ctx))
}
