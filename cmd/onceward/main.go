// Onceward is the operator's command: it migrates a database, traces a request,
// and fixes parked messages and stuck sagas. Run "onceward help" for the rest.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"github.com/onceward/onceward/internal/base/check"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	a := &app{
		stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv,
		terminal: isTerminal(os.Stdin) && isTerminal(os.Stderr), pace: time.Second,
	}
	os.Exit(a.run(ctx, os.Args[1:]))
}

func isTerminal(f *os.File) bool { return isatty.IsTerminal(f.Fd()) || isatty.IsCygwinTerminal(f.Fd()) }

// app is one run of the command.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string
	terminal       bool          // a person can be asked
	pace           time.Duration // of reports on long work

	url, schema string
	json        bool

	understood bool // the arguments were accepted
}

// run returns the exit code.
func (a *app) run(ctx context.Context, args []string) int {
	root := a.root()
	root.SetArgs(append([]string{}, args...)) // nil would mean os.Args
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code, advice := judge(err)
	switch {
	case ctx.Err() != nil:
		code, advice = exitInterrupted, "Interrupted. What was done stays done, and the command can be run again."
	case !a.understood:
		code, advice = exitUsage, "See `"+cmd.CommandPath()+" --help`."
	}
	fmt.Fprintln(a.stderr, "onceward:", block(hidePasswords(err.Error())))
	if advice != "" {
		fmt.Fprintln(a.stderr, advice)
	}
	return code
}

func (a *app) root() *cobra.Command {
	root := group("onceward", "Find and fix what Onceward keeps in a database",
		a.migrateCommand(), a.statusCommand(), a.traceCommand(), a.outboxCommand(), a.deadCommand(), a.sagaCommand(),
		a.lagCommand(), a.pruneCommand(), a.idCommand(), a.consoleCommand())
	root.Long = root.Short + ".\n\n" + exitHelp
	root.Example = `  export DATABASE_URL=postgres://app@localhost/shop
  onceward status
  onceward trace the-customers-idempotency-key`
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = info.Main.Version
	}
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)

	flags := root.PersistentFlags()
	flags.StringVar(&a.url, "db", "", "a PostgreSQL `URL` or a SQLite path (default $DATABASE_URL)")
	flags.StringVar(&a.schema, "schema", "", "the PostgreSQL schema of the tables (default the search path)")
	flags.BoolVar(&a.json, "json", false, "print JSON, for scripts")
	completeFlag(root, "db", cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault))
	return root
}

// group returns a command that only holds others. Cobra would answer a
// misspelt one with help and success.
func group(name, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		if like := cmd.SuggestionsFor(args[0]); len(like) > 0 {
			return check.Invalid("unknown command %q: did you mean %q?", args[0], like[0])
		}
		return check.Invalid("unknown command %q", args[0])
	}
	cmd.AddCommand(children...)
	return cmd
}

// does gives cmd its work.
func (a *app) does(cmd *cobra.Command, work func(ctx context.Context, args []string) error) *cobra.Command {
	if cmd.Args == nil {
		cmd.Args = cobra.NoArgs
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.understood = true
		return work(cmd.Context(), args)
	}
	return cmd
}

// uses gives cmd work that needs a migrated database.
func (a *app) uses(cmd *cobra.Command, work func(ctx context.Context, db *database, args []string) error) *cobra.Command {
	return a.does(cmd, func(ctx context.Context, args []string) error {
		return a.withTables(ctx, func(db *database) error { return work(ctx, db, args) })
	})
}
