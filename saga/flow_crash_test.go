package saga_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/storage"
	"github.com/onceward/onceward/internal/storage/driver"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

var errCrashed = errors.New("the process has crashed")

// mortal is the real driver, in a process that dies just before or just after the first
// write that no earlier process died of. From then on nothing of it reaches the database.
type mortal struct {
	driver.Driver[testdb.Tx]
	after bool
	fatal map[string]bool // the writes that processes have died of
	stand func() string   // how the sagas stand, which tells one claim from another
	die   func()

	mu   sync.Mutex
	dead bool
}

// idsAndTimes is what differs when a write is repeated.
var idsAndTimes = regexp.MustCompile(`[A-Z0-9]{26}\+?|[0-9]+`)

func (m *mortal) commit(stmts []driver.Statement, write func() error) error {
	var what strings.Builder
	for _, s := range stmts {
		if strings.Contains(s.SQL, "onceward_saga") {
			what.WriteString(s.SQL + strings.Join(strings.Fields(idsAndTimes.ReplaceAllString(fmt.Sprint(s.Args), "")), " "))
		}
	}
	name := what.String() + m.stand()
	m.mu.Lock()
	dead, dies := m.dead, !m.dead && what.Len() > 0 && !m.fatal[name]
	if dies {
		m.dead, m.fatal[name] = true, true
	}
	m.mu.Unlock()
	switch {
	case dies:
		defer m.die()
		if m.after {
			_ = write()
		}
	case !dead:
		return write()
	}
	return errCrashed
}

func (m *mortal) Run(ctx context.Context, stmts []driver.Statement) error {
	if strings.Contains(stmts[len(stmts)-1].SQL, "onceward_suspects") { // or a dead process would linger to retry
		return m.Driver.Run(ctx, stmts)
	}
	return m.commit(stmts, func() error { return m.Driver.Run(ctx, stmts) })
}

func (m *mortal) Begin(ctx context.Context, first []driver.Statement) (driver.Session[testdb.Tx], error) {
	session, err := m.Driver.Begin(ctx, first)
	return mortalSession{session, m}, err
}

type mortalSession struct {
	driver.Session[testdb.Tx]
	process *mortal
}

func (s mortalSession) Commit(ctx context.Context, last []driver.Statement) error {
	sent := false
	err := s.process.commit(last, func() error {
		sent = true
		return s.Session.Commit(ctx, last)
	})
	if !sent {
		_ = s.Rollback(context.WithoutCancel(ctx))
	}
	return err
}

// crashFlow is a way through a booking. Its caller repeats a call that failed.
type crashFlow struct {
	name    string
	refuses []string
	silent  bool // the bank never answers, so its deadline passes, and an operator cancels
	want    saga.Status
}

// drive sends all that a booking needs, from wherever it stands, and returns once it has ended.
func (f crashFlow) drive(ctx context.Context, db *testdb.DB, via *store.DB[testdb.Tx], parent, child *bookingSaga, key string, accepted map[string]bool) error {
	got, _, err := parent.Get(ctx, key)
	if errors.Is(err, onceward.ErrNotFound) {
		got.ID, err = parent.Start(ctx, key, booking{Key: key, Refuses: f.refuses})
	}
	id := got.ID
	send := func(to *bookingSaga, toKey string, sig saga.Signal[answer], name, word string) (sent bool) {
		a := answer{ID: key + " " + name, Word: word}
		if err == nil && !accepted[a.ID] {
			err = saga.SignalHandler(to, sig, func(answer) string { return toKey })(ctx, onceward.Message{ID: a.ID, Payload: fmt.Appendf(nil, `{"ID":%q,"Word":%q}`, a.ID, a.Word)})
			if errors.Is(err, onceward.ErrNotFound) {
				err = nil
			} else if err == nil {
				accepted[a.ID] = true
			}
		}
		return accepted[a.ID]
	}
	for err == nil {
		got, _, err = parent.Get(ctx, key)
		switch {
		case got.Status == saga.StatusDone || got.Status == saga.StatusUndone:
			var hooks int
			if send(parent, key, bookingSignals[2], "late", "yes") {
				err = db.Core().Query(ctx, driver.SQL(`SELECT (SELECT count(*) FROM {saga_wakes}) + (SELECT count(*) FROM {saga_timeouts})`).Into(&hooks))
			}
			if hooks == 0 {
				return err
			}
		case got.Status == saga.StatusStuck && f.silent:
			err = saga.NewInstances(via).Cancel(ctx, id)
		case got.Status == saga.StatusStuck:
			return nil
		case got.Status != saga.StatusWaiting:
		case got.Step == "approval":
			_ = send(parent, key, bookingSignals[0], "maybe", "maybe") && send(parent, key, bookingSignals[0], "approval", "yes")
		case got.Step == "book":
			send(parent, key, bookingSignals[1], "visa", "yes")
		case got.Step == "ship":
			send(child, key+parcels[0], carrierSignal, "carrier 1", "yes")
			send(child, key+parcels[1], carrierSignal, "carrier 2", "yes")
			send(parent, key, bookingSignals[0], "spare", "yes")
		case got.Step == "bank" && f.silent:
			err = db.Core().Run(ctx, driver.SQL(`UPDATE {sagas} SET waits_until = {now}, due_at = {after 31536000000000000} WHERE id = $1 AND status = 'waiting'`, id))
		case got.Step == "bank":
			send(parent, key, bookingSignals[2], "bank", "yes")
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
	return err
}

func TestAFlowSurvivesACrashBeforeAndAfterEachWrite(t *testing.T) {
	t.Parallel()
	flows := []crashFlow{
		{name: "done", want: saga.StatusDone},
		{name: "failed", refuses: []string{"label"}, want: saga.StatusUndone},
		{name: "parked", silent: true, want: saga.StatusUndone},
	}
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		db = db.Reopen(t, stepQuiet)
		p := newProvider(t, db)
		_, parent, _ := defineBooking(t, db.Store, p)
		for _, flow := range flows {
			for _, after := range []bool{false, true} {
				key, accepted, fatal := fmt.Sprint(flow.name, after), map[string]bool{}, map[string]bool{}
				for ended := false; !ended; {
					require.Less(t, len(fatal), 500, "%s makes no progress", key)
					ended = flow.live(t, db, p, key, accepted, &mortal{after: after, fatal: fatal})
				}
				// One whose commit was in doubt may not have been sent again.
				for _, id := range testdb.Column[string](t, db, `SELECT id FROM {saga_signals}`) {
					accepted[id] = true
				}
				assert.Equal(t, flow.want, checkBooking(t, db, p, parent, key, slices.Collect(maps.Keys(accepted))).Status, key)
				assert.Greater(t, len(fatal), 40, key)
				t.Log(key, "survived", len(fatal), "crashes")
				db.Exec(t, `DELETE FROM {sagas}`)
				db.Exec(t, `DELETE FROM {saga_signals}`)
			}
		}
	}, testdb.Pgx, testdb.SQLite)
}

// live runs one process until it dies, and reports whether the booking ended first.
func (f crashFlow) live(t *testing.T, db *testdb.DB, p *provider, key string, accepted map[string]bool, m *mortal) (ended bool) {
	life, die := context.WithTimeout(t.Context(), testdb.Patience)
	defer die()
	m.Driver, m.die = (*storage.DB[testdb.Tx])(db.Store).Driver(), die
	m.stand = func() (stand string) {
		_ = db.Core().Query(life, driver.SQL(`SELECT status || step FROM {sagas} WHERE kind = 'booking'`).Into(&stand))
		return stand
	}
	doomed, err := storage.New(m, db.Core().Config)
	require.NoError(t, err)
	via := (*store.DB[testdb.Tx])(doomed)
	w, parent, child := defineBooking(t, via, p)
	stop := testdb.Start(t, w.Run)
	err = f.drive(life, db, via, parent, child, key, accepted)
	stop()
	m.mu.Lock()
	defer m.mu.Unlock()
	require.True(t, err == nil || m.dead, "%s: %v", key, err)
	m.dead = true

	// Its leases run out, and nothing is blamed for so many deaths in a row.
	db.Exec(t, `UPDATE {sagas} SET due_at = {after 31536000000000000} WHERE owner <> ''`)
	db.Exec(t, `UPDATE {saga_timeouts} SET due_at = {now}`)
	db.Exec(t, `DELETE FROM {suspects}`)
	return err == nil
}
