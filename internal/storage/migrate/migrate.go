// Package migrate creates and upgrades the library's tables.
//
// A migration is a file NNN_name.sql in each dialect's folder, with the macros
// of dialect.Expand. A semicolon at the end of a line ends a statement. A
// released migration is never edited.
//
// Each one records compatible_from: a release whose own last migration is at
// least that can run on the tables that it leaves. It is the migration's own
// number, unless earlier releases can ignore the change, and its first line says
// "-- compatible_from N".
package migrate

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/dialect"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/work/loop"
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
func load(d dialect.Dialect) []migration {
	paths, _ := fs.Glob(files, d.Name()+"/*.sql")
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
		compatibleFrom := m.version
		_, _ = fmt.Sscanf(string(text), "-- compatible_from %d", &compatibleFrom) // the line is optional
		m.statements = append(m.statements,
			fmt.Sprintf(`INSERT INTO {migrations} (version, compatible_from, applied_at) VALUES (%d, %d, {now})`, m.version, compatibleFrom))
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

	// While a change to a table waits for its lock, every user of the table waits behind
	// it. So it soon gives way, and tries again.
	for {
		err := apply(ctx, db, v)
		if fault := c.Classify(err); fault != driver.Locked && fault != driver.Conflict {
			return err
		}
		c.Log.WarnContext(ctx, "onceward: a migration waits for a transaction that uses its table", "error", err)
		if !loop.Sleep(ctx, 4*lockWait) {
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
}

const lockWait = 500 * time.Millisecond

func apply[Tx any](ctx context.Context, db *storage.DB[Tx], v Version) error {
	c, hasSchema := db.Core(), true
	first := driver.Ops{setupFor(c).lock(c.Schema, &hasSchema), c.Dialect.LimitLockWait(lockWait)}
	return db.Transact(ctx, first, func(ctx context.Context, t *storage.Txn[Tx]) error {
		// One at a time: a pipeline is prepared before any of it has run.
		run := func(statements ...string) error {
			for _, sql := range statements {
				if err := db.Exec(ctx, t.Tx, driver.SQL(sql)); err != nil {
					return err
				}
			}
			return nil
		}
		// A search path may find the table in a later schema than it would create it in.
		if v.Current == 0 {
			missing := c.Schema
			if hasSchema {
				missing = ""
			}
			if err := run(setupFor(c).prelude(missing)...); err != nil {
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

// setup is what a dialect does ahead of the migrations.
type setup interface {
	// lock has migrating processes take turns, and reads whether the schema exists.
	lock(schema string, hasSchema *bool) driver.Op

	// prelude returns the statements that create the table of versions, and before
	// that the schema, if one is given.
	prelude(schema string) []string
}

func setupFor(c *storage.Core) setup { return dialect.Choose[setup](c.Dialect, postgres{}, sqlite{}) }

// Script returns the migrations after a version as SQL, with no BEGIN or COMMIT.
func Script(c *storage.Core, after int) string {
	var b strings.Builder
	write := func(statements []string) {
		for _, sql := range statements {
			b.WriteString(c.Expand(sql) + ";\n\n")
		}
	}
	if after <= 0 {
		write(setupFor(c).prelude(c.Schema))
	}
	for _, m := range load(c.Dialect) {
		if m.version > after {
			b.WriteString("-- Onceward migration " + m.name + "\n\n")
			write(m.statements)
		}
	}
	return b.String()
}
