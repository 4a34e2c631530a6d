package drivers

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/faultproxy"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/work/blame"
	"github.com/onceward/onceward/store"
)

const strayTopic = "stray"

// trial is one piece of work, in one part, failing in one way.
type trial struct {
	t    *testing.T
	part part
	way  way
	id   string

	// The code's transaction is on far, which on PostgreSQL is behind proxy. No fault
	// reaches direct, which is also the store of a part whose code begins its own.
	direct, far *testdb.DB
	proxy       *faultproxy.Proxy

	faults   int
	hurried  bool         // a try may run out of time before it reaches the code
	tries    atomic.Int64 // of the code
	traps    []<-chan struct{}
	openGate func()
	gated    atomic.Int64 // tries that the gate stopped
}

func createTables(t *testing.T, db *testdb.DB) {
	db.Exec(t, `CREATE TABLE {effects} (id text NOT NULL)`)
	db.Exec(t, `CREATE TABLE {parents} (n integer PRIMARY KEY)`)
	db.Exec(t, `CREATE TABLE {orphans} (n integer REFERENCES {parents} DEFERRABLE INITIALLY DEFERRED)`)
	if !db.Postgres() {
		db.Exec(t, `CREATE TABLE {guarded} (n integer)`)
		db.Exec(t, `CREATE TRIGGER guard BEFORE INSERT ON {guarded} BEGIN SELECT RAISE(ROLLBACK, 'no stock'); END`)
	}
}

func newTrial(t *testing.T, db *testdb.DB, p part, w way, id string) *trial {
	r := &trial{t: t, part: p, way: w, id: id, direct: db, faults: cmp.Or(w.tries, faultyTries)}
	address := db.URL
	if db.Postgres() {
		r.proxy = faultproxy.New(t, address)
		address = r.proxy.URL()
	}
	r.far = db.Via(t, address, store.Config{Logger: quiet, Observer: r})
	if w.loseBegins {
		r.loseBegins()
	}
	if w.gate != "" {
		r.gate(w.gate)
	}
	if w.atCommit != "" {
		table := "{effects}"
		if p.noTx {
			table = "{saga_history}"
		}
		db.Exec(t, `CREATE SEQUENCE {commits}`)
		db.Exec(t, fmt.Sprintf(`CREATE FUNCTION {at_commit}() RETURNS trigger LANGUAGE plpgsql AS
			$$ BEGIN IF nextval('{commits}') <= %d THEN %s; END IF; RETURN NULL; END $$`, r.faults, w.atCommit))
		db.Exec(t, `CREATE CONSTRAINT TRIGGER fault AFTER INSERT ON `+table+` INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION {at_commit}()`)
		t.Cleanup(func() {
			db.Exec(t, `DROP FUNCTION {at_commit} CASCADE`)
			db.Exec(t, `DROP SEQUENCE {commits}`)
		})
	}
	return r
}

// code is the user's code. A part that gives it no transaction passes the zero one.
func (r *trial) code(ctx context.Context, tx testdb.Tx) error {
	if r.way.gate != "" && blame.TimedOut(ctx) {
		return context.DeadlineExceeded // after a stall, the gate's reply can beat the deadline's timer
	}
	try := int(r.tries.Add(1))
	if !r.part.noTx {
		if err := r.effect(ctx, tx); err != nil {
			return err
		}
	}
	if try > r.faults || r.way.during == nil {
		return nil
	}
	return r.way.during(ctx, r, tx)
}

// inOwnTx is the code for a part that gives it no transaction, so that it begins its own.
func (r *trial) inOwnTx(ctx context.Context) error { return r.far.Store.InTx(ctx, r.code) }

func (r *trial) effect(ctx context.Context, tx testdb.Tx) error {
	return tx.Raw(ctx, `INSERT INTO {effects} VALUES ('`+r.id+`')`)
}

func (r *trial) requireFaultsHappened() {
	for _, trap := range r.traps {
		testdb.Receive(r.t, trap)
	}
	switch {
	case r.openGate != nil:
		require.GreaterOrEqual(r.t, int(r.gated.Load()), faultyTries)
	case !r.way.loseBegins:
		require.GreaterOrEqual(r.t, int(r.tries.Load()), r.faults)
	}
}

// loseBegins loses the replies to the BEGINs of the code's transactions. The
// library's own name an isolation level. On lib/pq, database/sql tries each three times.
func (r *trial) loseBegins() {
	begin, n := "begin\x00", faultyTries
	if r.direct.Backend.Name == pq.Name {
		begin, n = "begin read write\x00", 3*n
	}
	for range n {
		r.traps = append(r.traps, r.proxy.LoseReply([]byte(begin)))
	}
}

// gate has the part's first write run action, or on SQLite fail, for faultyTries tries.
func (r *trial) gate(action string) {
	db, event := r.direct, r.part.firstWrite
	if db.Postgres() {
		db.Exec(r.t, `CREATE FUNCTION {gate}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN `+action+`; RETURN NEW; END $$`)
		db.Exec(r.t, `CREATE TRIGGER gate BEFORE `+event+` EXECUTE FUNCTION {gate}()`)
		r.openGate = sync.OnceFunc(func() { db.Exec(r.t, `DROP FUNCTION {gate} CASCADE`) })
	} else {
		db.Exec(r.t, `CREATE TRIGGER gate BEFORE `+event+` BEGIN SELECT RAISE(ABORT, 'injected'); END`)
		r.openGate = sync.OnceFunc(func() { db.Exec(r.t, `DROP TRIGGER gate`) })
	}
	r.t.Cleanup(r.openGate)
}

// failed counts a try that failed, and opens the gate when enough have.
func (r *trial) failed() {
	if r.openGate != nil && r.tries.Load() == 0 && r.gated.Add(1) == faultyTries {
		r.openGate()
	}
}

// Observe implements onceward.Observer.
func (r *trial) Observe(ctx context.Context, op onceward.Operation) (context.Context, func(onceward.Result)) {
	cancel := func() {}
	if op.Step == "tried" {
		ctx, cancel = r.bound(ctx)
	}
	return ctx, func(result onceward.Result) {
		cancel()
		if result.Outcome == onceward.OutcomeDeferred {
			r.failed()
		}
	}
}

// holders selects the sessions that are in the code's transaction.
func (r *trial) holders() string {
	table := "{effects}"
	if r.part.noTx {
		table = "{dedup_marks}"
	}
	return ` FROM pg_locks WHERE relation = '` + table + `'::regclass AND mode = 'RowExclusiveLock'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`
}

// use is the code's next statement, if it has a transaction.
func (r *trial) use(ctx context.Context, tx testdb.Tx) error {
	if r.part.noTx {
		return nil
	}
	return r.effect(ctx, tx)
}

func (r *trial) idleOut(ctx context.Context, tx testdb.Tx) {
	require.NoError(r.t, tx.Raw(ctx, `SET LOCAL idle_in_transaction_session_timeout = 1`))
	r.direct.AwaitInt(r.t, 0, `SELECT count(*)`+r.holders())
}

func loseConnection(ctx context.Context, r *trial, tx testdb.Tx) error {
	assert.Equal(r.t, 1, r.direct.Int(r.t, `SELECT count(pg_terminate_backend(pid))`+r.holders()))
	r.direct.AwaitInt(r.t, 0, `SELECT count(*)`+r.holders())
	return r.use(ctx, tx)
}

func restart(ctx context.Context, r *trial, tx testdb.Tx) error {
	r.proxy.RefuseNext(4) // more than database/sql hides
	return r.use(ctx, tx)
}

func restartUnnoticed(ctx context.Context, r *trial, tx testdb.Tx) error {
	_ = restart(ctx, r, tx)
	assert.Eventually(r.t, func() bool {
		_, err := r.far.Store.Version(ctx)
		return err == nil
	}, testdb.Patience, time.Millisecond)
	return r.use(ctx, tx)
}

// timeOutAWrite gives a write that cannot finish in time a deadline of the code's own.
// It tries again with more time if the deadline came before the write began.
func timeOutAWrite(ctx context.Context, r *trial, tx testdb.Tx) error {
	for limit := 20 * time.Millisecond; ; limit *= 2 {
		// The write must end by itself. Not every PostgreSQL driver cancels it, and
		// SQLite forgets an interrupt that comes just before it starts.
		write := fmt.Sprintf(`INSERT INTO {parents} WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < %d) SELECT max(n) FROM c`,
			50*limit.Microseconds())
		if r.direct.Postgres() {
			write = fmt.Sprintf(`SELECT pg_sleep(%f)`, (3 * limit).Seconds())
		}
		limited, cancel := context.WithTimeout(ctx, limit)
		err := cmp.Or(tx.Raw(limited, write), limited.Err()) // lib/pq can be too slow to cancel it
		cancel()
		if !r.intact(ctx, tx) {
			return err
		}
	}
}

// intact reports whether tx is still open, without spoiling it or opening another.
func (r *trial) intact(ctx context.Context, tx testdb.Tx) bool {
	var effects int
	return tx.Get(ctx, &effects, `SELECT count(*) FROM {effects} WHERE id = $1`, r.id) == nil && effects > 0
}

func fillDisk(ctx context.Context, r *trial, tx testdb.Tx) error {
	if r.direct.Postgres() {
		return tx.Raw(ctx, `DO $$ BEGIN `+raise("53100")+`; END $$`)
	}
	require.NoError(r.t, tx.Raw(ctx, `PRAGMA max_page_count = 1`))
	defer func() { assert.NoError(r.t, tx.Raw(ctx, `PRAGMA max_page_count = 1000000`)) }()
	return tx.Raw(ctx, `INSERT INTO {effects} VALUES (hex(zeroblob(1000000)))`)
}
