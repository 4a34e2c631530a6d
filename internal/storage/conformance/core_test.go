package conformance

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func TestCore(t *testing.T) {
	add := func(id int) storage.Op { return driver.SQL(`INSERT INTO {things} VALUES ($1)`, id) }
	things := func(t *testing.T, s site) { s.Exec(t, `CREATE TABLE {things} (id bigint PRIMARY KEY)`) }
	hold(t, []contract{
		{"operations commit together or not at all", func(t *testing.T, s site) {
			things(t, s)
			require.NoError(t, s.core.Run(t.Context(), add(1), nil, driver.Ops{nil, add(2)}))
			err := s.core.Run(t.Context(), add(3), add(1))
			assert.Equal(t, driver.Duplicate, s.core.Classify(err))
			assert.Equal(t, 2, s.Int(t, `SELECT count(*) FROM {things}`))
		}},
		{"a duplicate that rides on the commit undoes the transaction, as a conflict", func(t *testing.T, s site) {
			things(t, s)
			err := s.db.Transact(t.Context(), add(1), func(ctx context.Context, txn *storage.Txn[testdb.Tx]) error {
				txn.AtCommit(add(2))
				return s.db.Exec(ctx, txn.Tx, add(2))
			})
			assert.True(t, s.core.IsConflict(err), err)
			assert.Zero(t, s.Int(t, `SELECT count(*) FROM {things}`))
		}},
		{"a change counts its row even if no value differs", func(t *testing.T, s site) {
			things(t, s)
			require.NoError(t, s.core.Run(t.Context(), add(1)))
			for id, want := range map[int]bool{1: true, 2: false} {
				changed, err := s.core.Change(t.Context(), driver.SQL(`UPDATE {things} SET id = id WHERE id = $1`, id))
				require.NoError(t, err)
				assert.Equal(t, want, changed, id)
			}
		}},
		{"a missing table asks for a migration", func(t *testing.T, s site) {
			assert.ErrorIs(t, s.core.Query(t.Context(), driver.SQL(`SELECT 1 FROM {things}`).Into(new(int))), storage.ErrNotMigrated)
		}},
		{"a lock has one holder, and ends with its transaction", func(t *testing.T, s site) {
			lock := func() storage.Op { return s.core.Lock("sagas", "name") }
			undone := errors.New("undone")
			require.ErrorIs(t, s.transact(t.Context(), lock, func(*storage.Txn[testdb.Tx]) error { return undone }), undone)
			s.takeTurns(t, lock)
		}},
		{"times are kept to the microsecond, in UTC", func(t *testing.T, s site) {
			want := time.Date(2031, 3, 30, 1, 30, 0, 123456000, time.UTC)
			var got, now, later time.Time
			query := driver.SQL(`SELECT {time $1}, {now}, {after $2}`, want.UnixMicro(), 1_000_001)
			require.NoError(t, s.core.Query(t.Context(), query.Into(driver.Time(&got), driver.Time(&now), driver.Time(&later))))
			assert.Equal(t, want, got)
			assert.Equal(t, time.Second+time.Microsecond, later.Sub(now))
		}},
	})
}
