package limits

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite" // the embedded store

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/store"
	"github.com/onceward/onceward/store/sqlstore"
)

// The documented defaults.
const (
	nameLimit    = 255
	headerLimit  = 64 << 10
	payloadLimit = 4 * mib
	bodyLimit    = 10 * mib
	depthLimit   = 1000
)

// rig is a database with one connection, whose count of changes therefore sees
// every write, even one that is rolled back.
type rig struct {
	pool *sql.DB
	db   *store.DB[*sql.Tx]
}

func newRig(t *testing.T) rig {
	t.Helper()
	pool, err := sql.Open("sqlite", sqlstore.SQLiteDSN(filepath.Join(t.TempDir(), "limits.db")))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	pool.SetMaxOpenConns(1)
	db, err := sqlstore.SQLite(pool, store.Config{Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	require.NoError(t, db.Migrate(t.Context()))
	_, err = pool.ExecContext(t.Context(), `CREATE TABLE entries (n integer)`)
	require.NoError(t, err)
	return rig{pool, db}
}

func (r rig) count(t *testing.T, query string) (n int) {
	t.Helper()
	require.NoError(t, r.pool.QueryRowContext(t.Context(), query).Scan(&n))
	return n
}

func (r rig) changes(t *testing.T) int { return r.count(t, `SELECT total_changes()`) }
func (r rig) entries(t *testing.T) int { return r.count(t, `SELECT count(*) FROM entries`) }

// enter is the user's own work.
func enter(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, `INSERT INTO entries VALUES (1)`)
	return err
}

// refuses requires that call names the field and the limit and writes nothing,
// in a transaction whose work before and after it then commits.
func (r rig) refuses(t *testing.T, field string, limit int, call func(*sql.Tx) error) {
	t.Helper()
	changes, entries := r.changes(t), r.entries(t)
	tx, err := r.pool.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	defer func() { _ = tx.Rollback() }()
	require.NoError(t, enter(t.Context(), tx))

	err = call(tx)
	require.ErrorIs(t, err, onceward.ErrInvalid, field)
	require.ErrorAs(t, err, new(*onceward.LimitError))
	requireNames(t, err.Error(), field, limit)

	require.NoError(t, enter(t.Context(), tx))
	require.NoError(t, tx.Commit())
	require.Equal(t, entries+2, r.entries(t))
	require.Equal(t, changes+2, r.changes(t), "a refused %s wrote something", field)
}

func requireNames(t *testing.T, refusal, field string, limit int) {
	t.Helper()
	require.Less(t, len(refusal), 400, "the refusal repeats the input")
	require.Contains(t, refusal, field)
	require.Regexp(t, fmt.Sprintf(`limit of %d\b`, limit), refusal)
}
