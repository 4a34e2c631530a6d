package oncewardtest_test

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/exampledb"
	"github.com/onceward/onceward/internal/testkit/testenv"
	"github.com/onceward/onceward/oncewardtest"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

const day = 24 * time.Hour

func TestMain(m *testing.M) { testenv.Main(m) }

// each runs one generic test on the three kinds of database.
func each(t *testing.T, onPgx func(*testing.T, *store.DB[pgx.Tx]), onSQL func(*testing.T, *store.DB[*sql.Tx])) {
	t.Parallel()
	t.Run("pgx", func(t *testing.T) {
		t.Parallel()
		db, _ := oncewardtest.Pgx(t, testenv.Postgres(t), store.Config{})
		onPgx(t, db)
	})
	t.Run("sql", func(t *testing.T) {
		t.Parallel()
		db, _ := oncewardtest.Postgres(t, testenv.Postgres(t), store.Config{Schema: "Own-Schema"})
		onSQL(t, db)
	})
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		db, _ := oncewardtest.SQLite(t, store.Config{})
		onSQL(t, db)
	})
}

func must[T any](value T, err error) T {
	exampledb.Check(err)
	return value
}

func enqueue[Tx any](t testing.TB, db *store.DB[Tx], msgs ...onceward.Message) {
	t.Helper()
	require.NoError(t, db.InTx(t.Context(), func(ctx context.Context, tx Tx) error { return outbox.New(db).Enqueue(ctx, tx, msgs...) }))
}

func delay[Tx any](t testing.TB, db *store.DB[Tx], d time.Duration, m onceward.Message) (id string) {
	t.Helper()
	require.NoError(t, db.InTx(t.Context(), func(ctx context.Context, tx Tx) (err error) {
		id, err = outbox.New(db).EnqueueAfter(ctx, tx, d, m)
		return err
	}))
	return id
}

// relay neither polls nor renews within a test, so only a wake can move it.
func relay[Tx any](t testing.TB, db *store.DB[Tx], to onceward.Handler) (stop func()) {
	return oncewardtest.Run(t, must(outbox.NewRelay(db, to, outbox.RelayConfig{PollInterval: time.Hour, LeaseTime: time.Hour})).Run)
}

// standIn is a test whose failures are kept to be looked at. The examples use
// it too, having no test of their own.
type standIn struct {
	testing.TB
	ctx      context.Context
	cleanups []func()

	mu       sync.Mutex
	failures []string
}

func newTest() (t *standIn, end func()) {
	t = &standIn{ctx: context.Background()}
	return t, func() {
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
	}
}

func (*standIn) Helper()                    {}
func (*standIn) Output() io.Writer          { return io.Discard }
func (s *standIn) Context() context.Context { return s.ctx }
func (s *standIn) Cleanup(fn func())        { s.cleanups = append(s.cleanups, fn) }

func (s *standIn) TempDir() string {
	dir := must(os.MkdirTemp("", "oncewardtest"))
	s.Cleanup(func() { exampledb.Check(os.RemoveAll(dir)) })
	return dir
}

func (s *standIn) Errorf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failures = append(s.failures, fmt.Sprintf(format, args...))
}

func (s *standIn) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	runtime.Goexit()
}

// failure runs test to its end, with no patience for waiting, and returns what
// it failed with.
func failure(test func(t testing.TB)) string {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return failureWithin(ctx, test)
}

func failureWithin(ctx context.Context, test func(t testing.TB)) string {
	t, end := newTest()
	t.ctx = ctx
	var running sync.WaitGroup
	running.Go(func() {
		defer end()
		test(t)
	})
	running.Wait()
	return strings.Join(t.failures, "\n")
}
