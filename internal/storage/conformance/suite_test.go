package conformance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// contract is a promise of one or more operations.
type contract struct {
	name string
	test func(t *testing.T, s site)
}

// site is new tables on one store.
type site struct {
	*testdb.DB
	core *storage.Core
	db   *storage.DB[testdb.Tx]
}

func hold(t *testing.T, contracts []contract) {
	t.Parallel()
	for _, c := range contracts {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			testdb.Each(t, func(t *testing.T, db *testdb.DB) {
				c.test(t, site{db, db.Core(), (*storage.DB[testdb.Tx])(db.Store)})
			})
		})
	}
}

// transact runs fn after first, and again after a conflict, as every caller does.
func (s site) transact(ctx context.Context, first func() storage.Op, fn func(*storage.Txn[testdb.Tx]) error) error {
	return s.core.Retry(ctx, func() error {
		return s.db.Transact(ctx, first(), func(_ context.Context, txn *storage.Txn[testdb.Tx]) error { return fn(txn) })
	})
}

// forever is a lease or a retention that only Advance can end.
const forever = 24 * time.Hour

const rivals = 6

// race calls fn from several goroutines at once, and returns all that they won.
func race[T any](t *testing.T, fn func(owner string) ([]T, error)) []T {
	t.Helper()
	won, errs := make([][]T, rivals), make([]error, rivals)
	var all sync.WaitGroup
	for i := range rivals {
		all.Go(func() { won[i], errs[i] = fn(fmt.Sprint("owner-", i)) })
	}
	all.Wait()
	require.NoError(t, errors.Join(errs...))
	return slices.Concat(won...)
}

// only returns v as a list, if it was won.
func only[T any](v T, won bool) []T {
	if !won {
		return nil
	}
	return []T{v}
}

// takeTurns requires that transactions which begin with lock never overlap. Each
// reads a counter and writes it back, so an overlap loses a count.
func (s site) takeTurns(t *testing.T, lock func() storage.Op) {
	t.Helper()
	const rounds = 10
	s.Exec(t, `CREATE TABLE {counter} (n bigint)`)
	s.Exec(t, `INSERT INTO {counter} VALUES (0)`)
	race(t, func(string) (_ []struct{}, err error) {
		for range rounds {
			err = errors.Join(err, s.transact(t.Context(), lock, func(txn *storage.Txn[testdb.Tx]) error {
				var n int64
				err := txn.Tx.Get(t.Context(), &n, `SELECT n FROM {counter}`)
				txn.AtCommit(driver.SQL(`UPDATE {counter} SET n = $1`, n+1))
				return err
			}))
		}
		return nil, err
	})
	assert.Equal(t, rivals*rounds, s.Int(t, `SELECT n FROM {counter}`))
}

// lookalikes are distinct names that a collation, padding or a cut would confuse.
var lookalikes = []string{"a", "A", "a ", "e", "é", strings.Repeat("x", 254) + "1", strings.Repeat("x", 254) + "2"}
