// Package migrate creates and upgrades the library's tables.
//
// A migration is a file NNN_name.sql in each dialect's folder, with the macros
// of storage.Core.Expand. A semicolon at the end of a line ends a statement. A
// released migration is never edited.
//
// Each one records compatible_from: a release whose own last migration is at
// least that can run on the tables that it leaves. It is the migration's own
// number, unless the change is one that earlier releases can ignore.
package migrate

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"

	"github.com/onceward/onceward/internal/storage"
)

//go:embed postgres sqlite
var files embed.FS

type migration struct {
	version    int
	name       string
	statements []string
}

// load returns a dialect's migrations in order. The files are embedded, so an
// error here is a fault in the build, which any test finds.
func load(dialect storage.Dialect) []migration {
	paths, _ := fs.Glob(files, string(dialect)+"/*.sql")
	all := make([]migration, len(paths))
	for i, file := range paths {
		text, _ := files.ReadFile(file)
		m := migration{name: strings.TrimSuffix(path.Base(file), ".sql")}
		m.version, _ = strconv.Atoi(m.name[:3])
		// A checkout on Windows may have changed the line endings.
		for s := range strings.SplitSeq(strings.ReplaceAll(string(text), "\r\n", "\n"), ";\n") {
			if s = strings.TrimSpace(s); s != "" {
				m.statements = append(m.statements, s)
			}
		}
		m.statements = append(m.statements,
			fmt.Sprintf(`INSERT INTO {migrations} (version, compatible_from, applied_at) VALUES (%d, %[1]d, {now})`, m.version))
		all[i] = m
	}
	return all
}

// Up applies the missing migrations in one transaction.
func Up[Tx any](ctx context.Context, db *storage.DB[Tx]) error {
	c := db.Core()
	v, err := Read(ctx, c)
	if err != nil {
		return err
	}
	// With nothing to do, neither a lock nor the right to create is needed.
	if v.Current >= v.Latest {
		return v.Err()
	}

	var first []storage.Statement
	hasSchema := true
	if c.Dialect == storage.Postgres {
		first = []storage.Statement{
			// A snapshot from before the lock would miss the winner's work.
			{SQL: `SET TRANSACTION ISOLATION LEVEL READ COMMITTED`},
			// The second is the same lock for a process that finds the schema by its search path.
			{SQL: `SELECT pg_advisory_xact_lock(hashtextextended('onceward migrate ' || $1::text, 0))`, Args: []any{c.Schema}},
			{SQL: `SELECT pg_advisory_xact_lock(hashtextextended('onceward migrate ' || coalesce(nullif($1::text, ''), ` + storage.FoundSchemaSQL + `), 0))`, Args: []any{c.Schema}},
			{
				SQL:  `SELECT $1::text = '' OR EXISTS (SELECT FROM pg_namespace WHERE nspname = $1::text)`,
				Args: []any{c.Schema}, Row: storage.Into(&hasSchema),
			},
		}
	}
	return db.Transact(ctx, first, func(ctx context.Context, t *storage.Txn[Tx]) error {
		// One at a time: a pipeline is prepared before any of it has run.
		run := func(statements ...string) error {
			for _, sql := range statements {
				if err := db.Exec(ctx, t.Tx, storage.Statement{SQL: sql}); err != nil {
					return err
				}
			}
			return nil
		}
		// A search path may find the table in a later schema than it would create it in.
		if v.Current == 0 {
			if err := run(prelude(c, !hasSchema)...); err != nil {
				return err
			}
		}
		if err := db.Exec(ctx, t.Tx, v.read()); err != nil {
			return err
		}
		for _, m := range load(c.Dialect) {
			if m.version > v.Current {
				if err := run(m.statements...); err != nil {
					return fmt.Errorf("migration %s: %w", m.name, err)
				}
				v.Current = m.version
			}
		}
		return v.Err()
	})
}

var versionTable = map[storage.Dialect]string{
	storage.Postgres: `CREATE TABLE IF NOT EXISTS {migrations} (version integer PRIMARY KEY, compatible_from integer NOT NULL, applied_at timestamptz NOT NULL)`,
	storage.SQLite:   `CREATE TABLE IF NOT EXISTS {migrations} (version INTEGER PRIMARY KEY, compatible_from INTEGER NOT NULL, applied_at INTEGER NOT NULL) STRICT`,
}

func prelude(c *storage.Core, createSchema bool) []string {
	if createSchema {
		return []string{`CREATE SCHEMA IF NOT EXISTS "` + c.Schema + `"`, versionTable[c.Dialect]}
	}
	return []string{versionTable[c.Dialect]}
}

// Script returns the migrations after a version as SQL, with no BEGIN or COMMIT.
func Script(c *storage.Core, after int) string {
	var b strings.Builder
	write := func(statements []string) {
		for _, sql := range statements {
			b.WriteString(c.Expand(sql) + ";\n\n")
		}
	}
	if after <= 0 {
		write(prelude(c, c.Schema != ""))
	}
	for _, m := range load(c.Dialect) {
		if m.version > after {
			b.WriteString("-- Onceward migration " + m.name + "\n\n")
			write(m.statements)
		}
	}
	return b.String()
}
