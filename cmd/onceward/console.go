package main

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/onceward/onceward/console"
)

// site is a console of either driver.
type site interface {
	http.Handler
	Run(context.Context) error
}

func (a *app) consoleCommand() *cobra.Command {
	var cfg console.Config
	cmd := &cobra.Command{
		Use: "console", Short: "Serve the console to a browser on this machine",
		Long: `Serve the console on 127.0.0.1, until interrupted. Only the link that is printed
opens it. From another machine, forward the port with ssh -L.`,
	}
	port := cmd.Flags().Uint16("port", 0, "the port to listen on (default any free one)")
	cmd.Flags().BoolVar(&cfg.AllowChanges, "allow-changes", false, "let it replay, discard, resume and cancel")
	return a.uses(cmd, func(ctx context.Context, db *database, _ []string) error {
		g := newGate()
		pages, err := db.console(g.authorize, cfg)
		if err != nil {
			return err
		}
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(int(*port))))
		if err != nil {
			return &failure{err, exitFailed, "Choose another --port, or leave it out for a free one."}
		}
		defer listener.Close()
		link := g.link(listener.Addr().String())
		err = a.print(map[string]any{"url": link, "allow_changes": cfg.AllowChanges}, func(s *sheet) {
			s.say("Open %s", link)
			if !cfg.AllowChanges {
				s.say("It is read-only. To fix things in it, add --allow-changes.")
			}
			s.say("Press Ctrl-C to stop.")
		})
		if err != nil {
			return err
		}
		return serve(ctx, listener, g.guard(pages), pages.Run)
	})
}

// serve returns nil once ctx has ended and the requests under way have too.
func serve(ctx context.Context, listener net.Listener, handler http.Handler, background func(context.Context) error) error {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error { return background(ctx) })
	parts.Go(func() error {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	return parts.Wait()
}
