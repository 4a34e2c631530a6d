package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/pgxstore"
)

// callers is both the number of concurrent callers and the size of each pool.
const callers = 16

// site is an empty schema and a pool on it, for one subject.
type site struct {
	options
	schema   string
	pool     *pgxpool.Pool
	queries  atomic.Int64 // statements sent
	observer onceward.Observer
	cleanUps []func()
}

func newSite(ctx context.Context, opts options) (*site, error) {
	s := &site{options: opts, schema: "bench_" + strings.ToLower(rand.Text())}
	var err error
	if s.pool, err = s.connect(ctx); err != nil {
		s.close()
		return nil, err
	}
	s.cleanUp(func() {
		if _, err := s.pool.Exec(context.Background(), "DROP SCHEMA IF EXISTS "+s.schema+" CASCADE"); err != nil {
			fmt.Fprintln(os.Stderr, "bench: a schema is left behind:", err)
		}
	})
	if err := s.exec(ctx, "CREATE SCHEMA "+s.schema); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *site) poolConfig(size int32) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(s.db)
	if err != nil {
		return nil, err
	}
	config.MaxConns, config.ConnConfig.Tracer = size, s
	config.ConnConfig.RuntimeParams["search_path"] = s.schema
	return config, nil
}

// connect returns another pool on the schema, with all its connections open.
func (s *site) connect(ctx context.Context) (*pgxpool.Pool, error) {
	config, err := s.poolConfig(callers)
	if err != nil {
		return nil, err
	}
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	s.cleanUp(pool.Close)
	for range callers {
		conn, err := pool.Acquire(ctx)
		if err != nil {
			return nil, err
		}
		defer conn.Release()
	}
	return pool, nil
}

// store returns a migrated DB with default settings.
func (s *site) store(ctx context.Context, pool *pgxpool.Pool) (*store.DB[pgx.Tx], error) {
	db, err := pgxstore.New(pool, store.Config{Observer: s.observer})
	if err != nil {
		return nil, err
	}
	return db, db.Migrate(ctx)
}

func (s *site) exec(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := s.pool.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

// expect fails unless a table has so many rows.
func (s *site) expect(ctx context.Context, table string, want int) error {
	var got int
	if err := s.pool.QueryRow(ctx, "SELECT count(*) FROM "+table).Scan(&got); err != nil || got == want {
		return err
	}
	return fmt.Errorf("%s has %d rows, and should have %d", table, got, want)
}

// scaled returns an amount of work under -scale.
func (s *site) scaled(n int) int { return max(callers, int(float64(n)*s.scale)) }

// start runs a background part until the returned function is called, or the site closes.
func (s *site) start(ctx context.Context, run func(context.Context) error) (stop func() error) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan error, 1)
	go func() {
		err := run(ctx)
		if ctx.Err() == nil {
			fmt.Fprintln(os.Stderr, "bench: a background part ended early:", err)
		}
		done <- err
	}()
	stop = sync.OnceValue(func() error {
		cancel()
		if err := <-done; !errors.Is(err, context.Canceled) {
			return err
		}
		return nil
	})
	s.cleanUp(func() { _ = stop() }) // whoever cares has called it
	return stop
}

func (s *site) cleanUp(fn func()) { s.cleanUps = append(s.cleanUps, fn) }

func (s *site) close() {
	for _, fn := range slices.Backward(s.cleanUps) {
		fn()
	}
}

// A site is a pgx tracer that counts each statement, pipelined or not.

func (s *site) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	s.queries.Add(1)
	return ctx
}

func (s *site) TraceBatchStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceBatchStartData) context.Context {
	s.queries.Add(int64(data.Batch.Len()))
	return ctx
}

func (*site) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData)     {}
func (*site) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}
func (*site) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData)     {}

// describe names the machine and the server, and refuses one that is not durable.
func describe(ctx context.Context, opts options) (string, error) {
	conn, err := pgx.Connect(ctx, opts.db)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	var version, fsync, commit, buffers string
	err = conn.QueryRow(ctx, `SELECT current_setting('server_version'), current_setting('fsync'),
		current_setting('synchronous_commit'), current_setting('shared_buffers')`).Scan(&version, &fsync, &commit, &buffers)
	if err == nil && (fsync != "on" || commit == "off") {
		err = errors.New("the figures mean nothing unless fsync and synchronous_commit are on")
	}
	return fmt.Sprintf("%s, %d cores, PostgreSQL %s with fsync on and %s of buffers", runtime.Version(), runtime.NumCPU(), version, buffers), err
}
