package drivers

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/outbox"
	"github.com/onceward/onceward/store"
)

// cost is what becomes of work that has two attempts, and whose first four tries
// all fail in one way.
type cost string

const (
	nothing     cost = "nothing"                             // it ends done
	anAttempt   cost = "an attempt"                          // it is given up after two tries
	everything  cost = "every attempt"                       // after one
	afterChance cost = "an attempt, from the third in a row" // after four
)

const (
	maxAttempts = 2
	faultyTries = 4
)

var triesUntilGivenUp = map[cost]int{everything: 1, anAttempt: 2, afterChance: 4}

var errBoom = errors.New("boom")

// way is a way to fail.
type way struct {
	name string
	cost cost

	// except gives another cost on a driver, or for a part or a kind of part.
	except map[string]cost

	// The way needs PostgreSQL, SQLite, or a transaction in the code's hands.
	postgres, sqlite, tx bool

	// loseBegins cuts the connection as the transaction begins. gate is run by a
	// trigger on the library's first write in it.
	loseBegins bool
	gate       string

	// during runs as the user's code, after it has written its effect.
	during func(context.Context, *trial, testdb.Tx) error

	// atCommit is run by a deferred trigger.
	atCommit string

	// tries is how many fail, if not faultyTries. deadline says that each runs out of
	// time, and is how much it has where that must be a real time: see trial.bound.
	tries    int
	deadline time.Duration
}

// apiError is an error whose nil pointer panics when it is used.
type apiError struct{ text string }

func (e *apiError) Error() string { return e.text }

func returns(err error) func(context.Context, *trial, testdb.Tx) error {
	return func(context.Context, *trial, testdb.Tx) error { return err }
}

// marked has the code put Permanent on its error.
func marked(during func(context.Context, *trial, testdb.Tx) error) func(context.Context, *trial, testdb.Tx) error {
	return func(ctx context.Context, r *trial, tx testdb.Tx) error {
		return onceward.Permanent(errors.Join(errBoom, during(ctx, r, tx)))
	}
}

// ignored has the code carry on after its error, with a message and, where the
// database could commit that alone, another write.
func ignored(during func(context.Context, *trial, testdb.Tx) error) func(context.Context, *trial, testdb.Tx) error {
	return func(ctx context.Context, r *trial, tx testdb.Tx) error {
		_ = during(ctx, r, tx)
		if !r.direct.Postgres() {
			_ = r.effect(ctx, tx)
			_ = outbox.New(r.far.Store).Enqueue(ctx, tx, onceward.Message{Topic: strayTopic})
		}
		return nil
	}
}

func runs(sql string) func(context.Context, *trial, testdb.Tx) error {
	return func(ctx context.Context, _ *trial, tx testdb.Tx) error { return tx.Raw(ctx, sql) }
}

func raise(state string) string { return `RAISE 'injected' USING ERRCODE = '` + state + `'` }

var ways = []way{
	// Before the code.
	{name: "before, the connection is lost", cost: nothing, postgres: true, loseBegins: true},
	{name: "before, the server refuses the library's statement", cost: nothing, gate: raise("55P03")},
	{name: "before, the server takes all of the try's time", cost: nothing, postgres: true, deadline: 100 * time.Millisecond, gate: `PERFORM pg_sleep(0.125)`},

	// In the code, by the code.
	{name: "it returns an error", cost: anAttempt, during: returns(errBoom)},
	{name: "it returns a nil pointer", cost: anAttempt, during: returns((*apiError)(nil))},
	{name: "it panics", cost: anAttempt, during: func(context.Context, *trial, testdb.Tx) error { panic("boom") }},
	{name: "it returns Permanent", cost: everything, during: returns(onceward.Permanent(errBoom))},
	{name: "it returns Unavailable", cost: nothing, during: returns(onceward.Unavailable(errBoom))},
	{name: "it returns RetryAfter", cost: nothing, during: returns(onceward.RetryAfter(0, errBoom))},
	{name: "it outruns its deadline", cost: anAttempt, except: map[string]cost{"relay": nothing}, deadline: 100 * time.Millisecond,
		during: func(ctx context.Context, _ *trial, _ testdb.Tx) error { return testdb.Outrun(ctx) }},
	{name: "its statement fails", cost: anAttempt, tx: true, during: runs(`INSERT INTO {effects} VALUES (NULL)`)},
	{name: "its query hits its own time-out", cost: anAttempt, tx: true, during: timeOutAWrite},
	{name: "its query hits its own time-out, marked", cost: everything, tx: true, during: marked(timeOutAWrite)},
	// On PostgreSQL all that is left to see is a closed connection.
	{name: "its query hits its own time-out, ignored", cost: afterChance, tx: true, during: ignored(timeOutAWrite),
		except: map[string]cost{"sqlite": anAttempt, "mattn": anAttempt}},
	// lib/pq drops the server's reason for hanging up.
	{name: "it idles past the server's limit", cost: anAttempt, except: map[string]cost{"pq": afterChance}, postgres: true, tx: true,
		during: func(ctx context.Context, r *trial, tx testdb.Tx) error {
			r.idleOut(ctx, tx)
			return outbox.New(r.far.Store).Enqueue(ctx, tx, onceward.Message{Topic: strayTopic})
		}},
	{name: "a trigger rolls back", cost: anAttempt, sqlite: true, tx: true, during: runs(`INSERT INTO {guarded} VALUES (1)`)},
	{name: "a trigger rolls back, marked", cost: everything, sqlite: true, tx: true, during: marked(runs(`INSERT INTO {guarded} VALUES (1)`))},
	{name: "a trigger rolls back, ignored", cost: anAttempt, sqlite: true, tx: true, during: ignored(runs(`INSERT INTO {guarded} VALUES (1)`))},
	{name: "it rolls back, and opens a savepoint", cost: anAttempt, sqlite: true, tx: true, during: runs(`ROLLBACK; SAVEPOINT again`)},
	{name: "it rolls back, and carries on", cost: anAttempt, tx: true, during: ignored(runs(`ROLLBACK`))},

	// In the code, by the connection.
	{name: "its connection alone is lost, twice", cost: nothing, postgres: true, tries: 2, during: loseConnection},
	{name: "its connection alone is lost", cost: afterChance, postgres: true, during: loseConnection},
	{name: "its connection alone is lost, marked", cost: everything, postgres: true, during: marked(loseConnection)},
	{name: "the server restarts", cost: nothing, postgres: true, during: restart},
	{name: "the server restarts, and is back before it notices", cost: nothing, postgres: true, during: restartUnnoticed},
	{name: "the server restarts, marked", cost: nothing, postgres: true, tries: 1, during: marked(restart)},

	// In the code, by the server.
	{name: "the disk is full, twice", cost: nothing, tx: true, tries: 2, during: fillDisk},
	{name: "the disk is full for it alone", cost: afterChance, tx: true, during: fillDisk},
	{name: "it is chosen to end a deadlock", cost: nothing, postgres: true, tx: true, during: runs(`DO $$ BEGIN ` + raise("40P01") + `; END $$`)},

	// At the commit, by the code.
	{name: "at the commit, a deferred constraint fails", cost: anAttempt, tx: true, during: runs(`INSERT INTO {orphans} VALUES (1)`)},
	{name: "at the commit, a trigger refuses", cost: anAttempt, postgres: true, atCommit: raise("P0001")},
	{name: "at the commit, an ignored error shows", cost: anAttempt, postgres: true, tx: true, during: ignored(runs(`SELECT 1/0`))},
	{name: "at the commit, it has idled past the server's limit", cost: anAttempt, except: map[string]cost{"pq": afterChance}, postgres: true, tx: true,
		during: func(ctx context.Context, r *trial, tx testdb.Tx) error { r.idleOut(ctx, tx); return nil }},

	// At the commit, by the connection. A caller is told that the outcome is unknown, however often.
	{name: "at the commit, the reply is lost", cost: nothing, postgres: true, tries: 1,
		during: func(_ context.Context, r *trial, _ testdb.Tx) error { r.proxy.LoseCommitReply(); return nil }},
	{name: "at the commit, its connection alone is lost", cost: afterChance, except: map[string]cost{"requests": nothing}, postgres: true,
		atCommit: `PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(1)`},

	// At the commit, by the server.
	{name: "at the commit, it cannot be serialised", cost: nothing, postgres: true, atCommit: raise("40001")},
	{name: "at the commit, the disk is full, twice", cost: nothing, postgres: true, tries: 2, atCommit: raise("53100")},
}

func (w way) applies(p part, db *testdb.DB) bool {
	switch {
	case w.postgres && !db.Postgres(), w.sqlite && db.Postgres(), w.tx && p.noTx:
		return false
	case w.gate != "":
		// A caller gets its own deadline, or an error that SQLite gives no class, as it is.
		return p.firstWrite != "" && (!p.request || db.Postgres() && w.deadline == 0)
	}
	return true
}

func (w way) costFor(p part, driver string) cost {
	kind := ""
	if p.request {
		kind = "requests"
	}
	for _, key := range []string{p.name, kind, driver} {
		if c, ok := w.except[key]; ok {
			return c
		}
	}
	return w.cost
}

func TestWhatEachWayToFailCosts(t *testing.T) {
	t.Parallel()
	for _, p := range parts {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			backends := []testdb.Backend{testdb.Pgx, testdb.SQL, testdb.SQLite}
			switch {
			case p.redis:
				backends = backends[:1] // the driver is only the code's
			case p.everyDriver:
				backends = allDrivers
			}
			on(t, backends, func(t *testing.T, db *testdb.DB) {
				db = db.Reopen(t, store.Config{Logger: quiet})
				createTables(t, db)
				for i, w := range ways {
					if !w.applies(p, db) {
						continue
					}
					t.Run(w.name, func(t *testing.T) { check(t, newTrial(t, db, p, w, fmt.Sprint("work", i))) })
				}
			})
		})
	}
}

func check(t *testing.T, r *trial) {
	want := r.way.costFor(r.part, r.direct.Backend.Name)
	done := r.part.run(r)
	tries := int(r.tries.Load())
	effects := r.direct.Int(t, `SELECT count(*) FROM `+r.part.effects(), r.id)
	assert.Zero(t, r.direct.Int(t, `SELECT count(*) FROM {outbox} WHERE topic = $1`, strayTopic), "a message outlived its transaction")

	if want != nothing {
		require.False(t, done, "it should cost %s, and was done after %d tries", want, tries)
		if !r.hurried {
			assert.Equal(t, triesUntilGivenUp[want], tries, "tries, when it should cost %s", want)
		}
		assert.Zero(t, effects)
		return
	}
	require.True(t, done, "it should cost nothing, and was given up after %d tries", tries)
	r.requireFaultsHappened()
	if r.part.ownTx {
		assert.Positive(t, effects)
	} else {
		assert.Equal(t, 1, effects)
	}
}
