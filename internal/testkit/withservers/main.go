// Command withservers runs a command with the servers that the tests need.
//
//	withservers [-bench] COMMAND [ARGUMENT...]
//
// It starts a throwaway server for each ONCEWARD_TEST_* URL that is not already
// set, and stops them when the command ends. If a server cannot be had it says
// why and runs the command without it. It exits with the command's status.
//
// PostgreSQL runs without fsync, and without other costs that no test can see.
// With -bench it has them, and only what a benchmark needs is provided.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/onceward/onceward/internal/testkit/servers"
)

// Exit statuses, as a shell has them.
const (
	exitUsage    = 2
	exitNotRun   = 127
	exitSignaled = 128
)

var cheapPostgres = []string{
	// Only a crash of the machine, or a replica, could show these.
	"-c", "fsync=off", "-c", "full_page_writes=off", "-c", "wal_level=minimal", "-c", "max_wal_senders=0",
	// Each new process would load these for itself.
	"-c", "jit=off", "-c", "shared_preload_libraries=plpgsql",
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("withservers: ")
	os.Exit(run(os.Args[1:]))
}

func run(args []string) int {
	tools, settings := servers.Tools(), map[servers.Name][]string{servers.Postgres: cheapPostgres}
	if len(args) > 0 && args[0] == "-bench" {
		args, settings = args[1:], nil
		tools = slices.DeleteFunc(tools, func(t servers.Tool) bool { return t.Name != servers.Postgres && t.Name != servers.RabbitMQ })
	}
	if len(args) == 0 {
		log.Print("usage: withservers [-bench] COMMAND [ARGUMENT...]")
		return exitUsage
	}
	stopSignals := []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopSignals...)
	ctx, cancel := signal.NotifyContext(context.Background(), stopSignals...)
	defer cancel()

	install(ctx, tools)
	started, problems := provideAll(ctx, tools, settings)
	defer stop(started)
	if ctx.Err() != nil {
		return exitSignaled + int((<-signals).(syscall.Signal))
	}

	report(tools, problems)
	// Again at the end, where it is not buried under the command's output.
	defer report(tools, problems)

	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = environment(tools, started)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	return execute(cmd, signals)
}

func isProvided(tool servers.Tool) bool {
	return tool.Variable != "" && os.Getenv(tool.Variable) != ""
}

func install(ctx context.Context, tools []servers.Tool) {
	var wanted []servers.Tool
	for _, tool := range tools {
		// Tests that restart a server need its program even when given a URL.
		if !isProvided(tool) || os.Getenv("ONCEWARD_TEST_REQUIRE") == "1" {
			wanted = append(wanted, tool)
		}
	}
	if err := servers.Install(ctx, wanted, os.Stderr); err != nil {
		log.Print(err)
	}
}

// provideAll provides the tools at once, except that each waits for its upstream.
func provideAll(ctx context.Context, tools []servers.Tool, settings map[servers.Name][]string) ([]*servers.Server, []error) {
	started, problems := make([]*servers.Server, len(tools)), make([]error, len(tools))
	urls := map[servers.Name]func() string{"": func() string { return "" }}
	for i, tool := range tools {
		urls[tool.Name] = sync.OnceValue(func() string {
			if started[i], problems[i] = provide(ctx, tool, urls[tool.Upstream](), settings[tool.Name]); started[i] != nil {
				return started[i].URL()
			}
			return os.Getenv(tool.Variable)
		})
	}
	var wg sync.WaitGroup
	for _, await := range urls {
		wg.Go(func() { await() })
	}
	wg.Wait()
	return started, problems
}

// provide makes the tool available, and returns the server if it started one.
func provide(ctx context.Context, tool servers.Tool, upstream string, args []string) (*servers.Server, error) {
	if isProvided(tool) {
		log.Printf("%s: using %s", tool.Name, tool.Variable)
		return nil, nil
	}
	if tool.Variable == "" {
		_, err := tool.Find()
		return nil, err
	}
	began := time.Now()
	server, err := servers.StartBefore(ctx, tool.Name, upstream, args...)
	if err != nil {
		return nil, fmt.Errorf("%w, or set %s to a server's URL", err, tool.Variable)
	}
	log.Printf("%s: started in %.1fs at %s", tool.Name, time.Since(began).Seconds(), redacted(server.URL()))
	return server, nil
}

// redacted hides the password that PgBouncer's URL shares with a given PostgreSQL's.
func redacted(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return "an address that is no URL"
	}
	return u.Redacted()
}

func environment(tools []servers.Tool, started []*servers.Server) []string {
	env, path := os.Environ(), os.Getenv("PATH")
	for i, tool := range tools {
		if started[i] != nil {
			env = append(env, tool.Variable+"="+started[i].URL())
		}
		// Tests look for programs on PATH, which may lack /usr/sbin and the like.
		if program, err := tool.Find(); err == nil && tool.Variable == "" {
			path += string(os.PathListSeparator) + filepath.Dir(program)
		}
	}
	return append(env, "PATH="+path)
}

// execute runs cmd, passes signals on to it, and returns its exit status.
func execute(cmd *exec.Cmd, signals <-chan os.Signal) int {
	if err := cmd.Start(); err != nil {
		log.Print(err)
		return exitNotRun
	}
	done := make(chan error, 1)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			_ = cmd.Process.Signal(sig)
		case err := <-done:
			if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
				log.Print(err)
				return exitNotRun
			}
			if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
				return exitSignaled + int(status.Signal())
			}
			return cmd.ProcessState.ExitCode()
		}
	}
}

func report(tools []servers.Tool, problems []error) {
	for i, err := range problems {
		if err != nil {
			log.Printf("running without %s: %v", tools[i].Name, err)
		}
	}
}

func stop(started []*servers.Server) {
	for _, server := range started {
		if server == nil {
			continue
		}
		if err := errors.Join(server.Err(), server.Stop()); err != nil {
			log.Print(err)
		}
	}
}
