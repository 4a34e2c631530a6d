package conformance

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/idempotencydb"
	"github.com/onceward/onceward/internal/storage/outboxdb"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

func record(key, owner string, state idempotencydb.State) idempotencydb.Record {
	return idempotencydb.Record{
		ID: idempotencydb.ID{Key: key, Scope: "scope", Operation: "operation"}, State: state, Owner: owner, Fingerprint: []byte{1}, Result: []byte(owner),
	}
}

// must returns a check of an operation that reports whether it took effect.
func must(t *testing.T, want bool) func(bool, error) {
	return func(got bool, err error) {
		t.Helper()
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestIdempotency(t *testing.T) {
	hold(t, []contract{
		{"a key is leased to one owner", func(t *testing.T, s site) {
			table := idempotencydb.New(s.core)
			assert.ElementsMatch(t, lookalikes, race(t, func(owner string) (won []string, _ error) {
				for _, key := range lookalikes {
					got, err := table.Claim(t.Context(), record(key, owner, idempotencydb.Running), forever)
					if err != nil {
						return nil, err
					}
					won = append(won, only(key, got.Owner == owner)...)
				}
				return won, nil
			}))
		}},
		{"an owner whose lease has passed on changes nothing", func(t *testing.T, s site) {
			table, ctx := idempotencydb.New(s.core), t.Context()
			claim := func(owner string) idempotencydb.Record {
				got, err := table.Claim(ctx, record("k", owner, idempotencydb.Running), forever)
				require.NoError(t, err)
				return got
			}
			first := claim("first")
			s.core.Advance(2 * forever)
			second := claim("second")
			must(t, false)(table.Renew(ctx, first, forever))
			must(t, false)(table.Complete(ctx, record("k", "first", idempotencydb.Done), forever))
			require.NoError(t, table.Release(ctx, first))
			must(t, true)(table.Renew(ctx, second, forever))
			for range 2 {
				must(t, true)(table.Complete(ctx, record("k", "second", idempotencydb.Done), forever))
			}
			assert.Equal(t, record("k", "second", idempotencydb.Done), claim("third"))
		}},
		{"one transaction works on a key, and the rest find it held or answered", func(t *testing.T, s site) {
			for _, key := range lookalikes {
				assert.Len(t, race(t, func(owner string) (worked []string, _ error) {
					var claim *idempotencydb.TxClaim
					lock := func() storage.Op {
						claim = idempotencydb.New(s.core).NewTxClaim(record(key, "", idempotencydb.Running), forever)
						return claim.Lock()
					}
					err := s.transact(t.Context(), lock, func(txn *storage.Txn[testdb.Tx]) error {
						found, err := claim.Resolve(t.Context(), s.db.In(txn.Tx))
						if found == nil && err == nil {
							worked = append(worked, owner)
							txn.AtCommit(claim.Record(record(key, "", idempotencydb.Done), forever, outboxdb.Batch{}))
						}
						return err
					})
					if errors.Is(err, idempotencydb.ErrHeld) {
						err = nil
					}
					return worked, err
				}), 1, key)
			}
		}},
		{"a claim in the user's transaction undoes only its own part", func(t *testing.T, s site) {
			s.Exec(t, `CREATE TABLE {effects} (name text)`)
			table, ctx, tx := idempotencydb.New(s.core), t.Context(), s.Begin(t)
			exec := s.db.In(tx.Tx)
			work := func(key string) *idempotencydb.TxClaim {
				claim := table.NewTxClaim(record(key, "", idempotencydb.Running), forever)
				require.NoError(t, claim.Enter(ctx, exec))
				found, err := claim.Resolve(ctx, exec)
				require.NoError(t, err)
				require.Nil(t, found)
				require.NoError(t, tx.Exec(ctx, `INSERT INTO {effects} VALUES ($1)`, key))
				return claim
			}
			keep := func(claim *idempotencydb.TxClaim, key string, state idempotencydb.State) {
				must(t, false)(claim.Keep(ctx, exec, claim.Record(record(key, "", state), forever, outboxdb.Batch{})))
			}
			keep(work("kept"), "kept", idempotencydb.Done)
			require.NoError(t, work("abandoned").Abandon(ctx, exec))
			refused := work("refused")
			require.NoError(t, exec(ctx, refused.UndoWork()))
			keep(refused, "refused", idempotencydb.Failed)
			require.NoError(t, tx.Commit(ctx))

			assert.Equal(t, []string{"kept"}, testdb.Column[string](t, s.DB, `SELECT name FROM {effects}`))
			assert.ElementsMatch(t, []string{"done", "failed"}, testdb.Column[string](t, s.DB, `SELECT state FROM {idempotency}`))
		}},
	})
}
