package conformance

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/barrierdb"
	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/internal/testkit/testdb"
)

// instance returns a new saga that is due.
func instance(key string) *sagadb.Checkpoint {
	return &sagadb.Checkpoint{Release: true, Retention: forever, Record: sagadb.Record{
		ID: ids.NewULID().String(), Kind: "kind", Key: key, Status: sagadb.Running, Plan: "step", Step: "step", State: []byte("{}"),
	}}
}

func TestSagas(t *testing.T) {
	insert := func(t *testing.T, s site, key string) *sagadb.Checkpoint {
		c := instance(key)
		require.NoError(t, s.core.Run(t.Context(), sagadb.New(s.core).InsertLatest(c, "")))
		return c
	}
	hold(t, []contract{
		{"a key starts one instance", func(t *testing.T, s site) {
			assert.ElementsMatch(t, lookalikes, race(t, func(string) (won []string, _ error) {
				var writes []*sagadb.Write
				for _, key := range lookalikes {
					writes = append(writes, &sagadb.Write{Checkpoint: instance(key), Insert: true})
				}
				err := sagadb.New(s.core).Commit(t.Context(), writes, false)
				for _, w := range writes {
					won = append(won, only(w.Checkpoint.Key, w.Written)...)
				}
				return won, err
			}))
		}},
		{"a version takes one checkpoint, and one event", func(t *testing.T, s site) {
			table, before := sagadb.New(s.core), insert(t, s, "k")
			won := race(t, func(owner string) ([]string, error) {
				c, got := *before, sagadb.Receipt{}
				c.Event, c.Step, c.EventStep = "done", owner, owner
				err := s.core.Run(t.Context(), table.Save(&c, &got))
				return only(owner, got.Written), err
			})
			require.Len(t, won, 1)
			var after sagadb.Record
			require.NoError(t, s.core.Query(t.Context(), table.Find("kind", "k", &after)))
			events, err := table.History(t.Context(), before.ID, 0, 10)
			require.NoError(t, err)
			require.Len(t, events, 1)
			assert.Equal(t, []any{int64(1), won[0], won[0], "{}"}, []any{after.Version, after.Step, events[0].Step, string(after.State)})
		}},
		{"an instance is claimed once for each lease, and is then in doubt", func(t *testing.T, s site) {
			table := sagadb.New(s.core)
			for _, key := range lookalikes {
				insert(t, s, key)
			}
			claim := func(round string, doubt bool) []sagadb.Record {
				claimed := race(t, func(owner string) ([]sagadb.Record, error) {
					return table.Claim(t.Context(), "kind", len(lookalikes), owner+round, time.Hour)
				})
				require.Len(t, claimed, len(lookalikes))
				for _, r := range claimed {
					assert.Equal(t, doubt, r.Doubt)
				}
				return claimed
			}
			first := claim("a", false)[0]
			s.core.Advance(2 * time.Hour)
			second := claim("b", true)[0]
			for r, want := range map[*sagadb.Record]sagadb.Renewal{&first: {}, &second: {Held: true, Version: 2}} {
				got, err := table.Renew(t.Context(), r.ID, r.Owner, time.Hour)
				require.NoError(t, err)
				assert.Equal(t, want, got)
			}
		}},
		{"a key with no instance has one holder", func(t *testing.T, s site) {
			s.takeTurns(t, func() storage.Op { return sagadb.New(s.core).LockKey("kind", "k", forever, new(sagadb.Record)) })
		}},
		{"an instance has one holder", func(t *testing.T, s site) {
			id := insert(t, s, "k").ID
			s.takeTurns(t, func() storage.Op { return sagadb.New(s.core).LockID(id, new(sagadb.Record)) })
		}},
		{"a time-out is claimed once, when it is due", func(t *testing.T, s site) {
			table := sagadb.New(s.core)
			for _, id := range lookalikes {
				timeout := sagadb.Timeout{SagaID: "saga", Message: onceward.Message{ID: id, Payload: []byte("{}")}}
				require.NoError(t, s.core.Run(t.Context(), table.RequestTimeout("kind", timeout, time.Hour)))
			}
			claim := func(owner string) ([]sagadb.Timeout, error) {
				return table.ClaimTimeouts(t.Context(), "kind", len(lookalikes), owner, forever)
			}
			assert.Empty(t, race(t, claim))
			s.core.Advance(2 * time.Hour)
			assert.Len(t, race(t, claim), len(lookalikes))
		}},
		{"pruning takes an instance that has expired, with its history", func(t *testing.T, s site) {
			table, ended := sagadb.New(s.core), insert(t, s, "ended")
			insert(t, s, "running")
			ended.Status, ended.Event = sagadb.Done, "done"
			require.NoError(t, s.core.Run(t.Context(), table.Save(ended, new(sagadb.Receipt))))
			for _, want := range []int64{0, 1, 0} {
				pruned, err := table.Prune(t.Context())
				require.NoError(t, err)
				assert.Equal(t, want, pruned)
				s.core.Advance(2 * forever)
			}
			assert.Zero(t, s.Int(t, `SELECT count(*) FROM {saga_history}`))
		}},
	})
}

func TestBarriers(t *testing.T) {
	hold(t, []contract{
		{"one transaction finds an action open, and the rest get its answer", func(t *testing.T, s site) {
			table := barrierdb.New(s.core)
			for _, key := range lookalikes {
				action := barrierdb.Action{Participant: "bank", Key: key, Retention: forever}
				seen := race(t, func(string) ([]barrierdb.State, error) {
					var row barrierdb.Row
					err := s.transact(t.Context(), func() storage.Op { return table.Enter(action, &row) }, func(txn *storage.Txn[testdb.Tx]) error {
						txn.AtCommit(table.Leave(action, barrierdb.Row{State: barrierdb.Done, Answer: []byte(key)}))
						return nil
					})
					return only(row.State, string(row.Answer) != key), err
				})
				assert.Equal(t, []barrierdb.State{barrierdb.Open}, seen, key)
			}
		}},
	})
}
