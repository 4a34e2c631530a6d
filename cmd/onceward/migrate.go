package main

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/onceward/onceward/internal/base/check"
)

func (a *app) migrateCommand() *cobra.Command {
	return group("migrate", "Create the tables, or bring them up to date",
		a.does(&cobra.Command{Use: "up", Short: "Apply the missing migrations, in one transaction"}, a.migrateUp),
		a.does(&cobra.Command{Use: "status", Short: "Show the tables' version, and exit with 5 unless this release runs on it"}, a.migrateStatus),
		a.migrateSQLCommand())
}

func (a *app) migrateUp(ctx context.Context, _ []string) error {
	return a.connect(ctx, true, func(db *database, before version) error {
		if before.Current > before.Latest && !before.Compatible {
			return before.check()
		}
		p := a.begin("migrating")
		err := db.Migrate(ctx)
		if p.end(); sqlState(err) == "42501" {
			return &failure{err, exitFailed, "Connect as a role that may create tables, or have one run the output of `onceward migrate sql`."}
		} else if err != nil {
			return err
		}
		after := version{max(before.Current, before.Latest), before.Latest, true}
		return a.print(struct {
			Previous int `json:"previous"`
			version
		}{before.Current, after}, func(s *sheet) {
			if before.Compatible {
				s.say("The tables are up to date, at version %d.", after.Current)
			} else {
				s.say("Migrated from version %d to %d.", before.Current, before.Latest)
			}
		})
	})
}

func (a *app) migrateStatus(ctx context.Context, _ []string) error {
	return a.connect(ctx, false, func(_ *database, v version) error {
		if err := a.print(v, func(s *sheet) { s.say("Version %d of %d.", v.Current, v.Latest) }); err != nil {
			return err
		}
		return v.check()
	})
}

func (a *app) migrateSQLCommand() *cobra.Command {
	var dialect string
	var after uint16
	cmd := &cobra.Command{
		Use: "sql", Short: "Print the migrations for your own tool to run, without connecting",
		Example: "  onceward migrate sql --dialect postgres --after 5 > upgrade.sql",
	}
	cmd.Flags().StringVar(&dialect, "dialect", "", "postgres or sqlite (default that of --db, or else postgres)")
	cmd.Flags().Uint16Var(&after, "after", 0, "leave out the migrations up to this `version`")
	completeFlag(cmd, "dialect", cobra.FixedCompletions([]string{"postgres", "sqlite"}, cobra.ShellCompDirectiveNoFileComp))
	return a.does(cmd, func(ctx context.Context, _ []string) (err error) {
		at := address{kind: dialect}
		switch {
		case at.kind == postgres, at.kind == sqlite:
		case dialect != "":
			return check.Invalid("--dialect is %q, and must be postgres or sqlite", dialect)
		case a.given() == "":
			at.kind = postgres
		default:
			if at, err = a.address(); err != nil {
				return err
			}
		}
		return a.open(ctx, address{kind: at.kind}, true, func(db *database) error {
			script := db.MigrationSQL(int(after))
			if a.json {
				return a.print(map[string]string{"dialect": at.kind, "sql": script}, nil)
			}
			_, err := io.WriteString(a.stdout, script)
			return err
		})
	})
}
