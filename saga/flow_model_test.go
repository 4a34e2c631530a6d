package saga_test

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

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// This file is a saga that uses every way to wait, and the rules that any run of it must keep.

// booking is the state of that saga and of its children.
type booking struct {
	Key     string
	Refuses []string            // the actions that fail; the undo of a is -a
	Heard   map[string][]string // the ids of the values that took effect, by signal
}

// answer is a signal's value. Word is yes, no or maybe.
type answer struct{ ID, Word string }

type (
	bookingSaga = saga.Saga[booking, testdb.Tx]
	bookingStep = saga.Step[booking]
)

var (
	bookingSignals = []saga.Signal[answer]{saga.NewSignal[answer]("approval"), saga.NewSignal[answer]("visa"), saga.NewSignal[answer]("bank")}
	carrierSignal  = saga.NewSignal[answer]("carrier")
	parcels        = []string{"-1", "-2"} // follow a booking's key in its children's
)

// provider is the other side of the calls. Like a barrier, it refuses an action after its undo.
type provider struct {
	mu   sync.Mutex
	held map[string]bool // by saga key and step
}

func newProvider(t *testing.T, db *testdb.DB) *provider {
	db.Exec(t, `CREATE TABLE {effects} (what text, delta integer)`)
	db.Exec(t, `CREATE TABLE {unused} (id text)`)
	return &provider{held: map[string]bool{}}
}

func (b *booking) refusal(action string) error {
	if slices.Contains(b.Refuses, action) {
		return onceward.Permanent(errStepDeclined)
	}
	return nil
}

func (p *provider) call(name string) bookingStep {
	set := func(action string, held bool) saga.Action[booking] {
		return saga.Call(func(_ context.Context, _ string, b *booking) error {
			p.mu.Lock()
			defer p.mu.Unlock()
			if was, known := p.held[b.Key+" "+name]; known && !was && held {
				return onceward.Permanent(saga.ErrUndone)
			}
			err := b.refusal(action)
			if err == nil {
				p.held[b.Key+" "+name] = held
			}
			return err
		})
	}
	return bookingStep{Name: name, Do: set(name, true), Undo: set("-"+name, false)}
}

func bookInTx(name string) bookingStep {
	add := func(action string, delta int) saga.Action[booking] {
		return saga.InTx(func(ctx context.Context, tx testdb.Tx, b *booking) ([]onceward.Message, error) {
			return nil, errors.Join(tx.Exec(ctx, `INSERT INTO {effects} VALUES ($1, $2)`, b.Key+" "+name, delta), b.refusal(action))
		})
	}
	return bookingStep{Name: name, Do: add(name, 1), Undo: add("-"+name, -1)}
}

func bookAwait(name string, sig saga.Signal[answer], then saga.Then) bookingStep {
	return bookingStep{Name: name, AfterDeadline: then, Do: saga.Await(sig, flowWait, func(_ context.Context, b *booking, a answer) error {
		if b.Heard == nil {
			b.Heard = map[string][]string{}
		}
		b.Heard[name] = append(b.Heard[name], a.ID)
		return map[string]error{"no": onceward.Permanent(errStepDeclined), "maybe": saga.ErrKeepWaiting}[a.Word]
	})}
}

// defineBooking returns a worker that is not running, with both kinds.
func defineBooking(t *testing.T, db *store.DB[testdb.Tx], p *provider) (w *saga.Worker[testdb.Tx], parent, child *bookingSaga) {
	t.Helper()
	w, err := saga.NewWorker(db, saga.WorkerConfig{LeaseTime: stepLease, PollInterval: 20 * time.Millisecond, ShutdownTimeout: time.Millisecond})
	require.NoError(t, err)
	cfg := saga.Config{Backoff: stepSoon}
	child, err = saga.New(w, "parcel", []bookingStep{bookInTx("pack"), bookAwait("carrier", carrierSignal, saga.ThenContinue), p.call("label")}, cfg)
	require.NoError(t, err)

	skipped, flight, settle := p.call("skipped"), p.call("flight"), bookAwait("bank", bookingSignals[2], saga.ThenPark)
	skipped.When, flight.When, settle.OnDeadline = func(booking) bool { return false }, func(booking) bool { return true }, bookInTx("flag").Do
	parent, err = saga.New(w, "booking", []bookingStep{
		bookInTx("reserve"), skipped, bookAwait("approval", bookingSignals[0], saga.ThenUndo),
		{Name: "book", Do: saga.Parallel(flight, bookInTx("hotel"), bookAwait("visa", bookingSignals[1], saga.ThenContinue))},
		{Name: "ship", Do: saga.Children(child, func(b booking) map[string]booking {
			first, second := b.Key+parcels[0], b.Key+parcels[1]
			return map[string]booking{first: {Key: first}, second: {Key: second, Refuses: b.Refuses}}
		}, nil)},
		{Name: "nap", Do: saga.Sleep(func(booking) time.Duration { return time.Millisecond })},
		settle, bookInTx("pay"),
	}, cfg)
	require.NoError(t, err)

	hook := func(ctx context.Context, tx testdb.Tx, _ string, _ booking, a answer) ([]onceward.Message, error) {
		return nil, tx.Exec(ctx, `INSERT INTO {unused} VALUES ($1)`, a.ID)
	}
	require.NoError(t, saga.OnUnused(child, carrierSignal, hook))
	for _, sig := range bookingSignals {
		require.NoError(t, saga.OnUnused(parent, sig, hook))
	}
	return w, parent, child
}

// checkBooking holds a settled booking to its rules, and returns it. accepted is the ids of its signals, which begin with its key and a space.
func checkBooking(t *testing.T, db *testdb.DB, p *provider, parent *bookingSaga, key string, accepted []string) saga.Instance {
	t.Helper()
	got, state, err := parent.Get(t.Context(), key)
	require.NoError(t, err)
	about := fmt.Sprintf("%s, which is %s at %q: %s", key, got.Status, got.Step, got.Error)

	effects := []string{key + " reserve", key + " flight", key + " hotel", key + " pay"}
	for _, parcel := range parcels {
		effects = append(effects, key+parcel+" pack", key+parcel+" label")
	}
	standing := testdb.Column[string](t, db, `SELECT what || CASE sum(delta) WHEN 1 THEN '' ELSE ' not once' END FROM {effects}
		WHERE (what LIKE $1 || ' %' OR what LIKE $1 || '-%') AND what <> $1 || ' flag' GROUP BY what HAVING sum(delta) <> 0`, key)
	p.mu.Lock()
	assert.NotContains(t, p.held, key+" skipped", about)
	for _, effect := range effects {
		if p.held[effect] {
			standing = append(standing, effect)
		}
	}
	p.mu.Unlock()
	switch got.Status {
	case saga.StatusDone:
		assert.ElementsMatch(t, effects, standing, about)
	case saga.StatusUndone:
		assert.Empty(t, standing, about)
	default:
		assert.Equal(t, saga.StatusStuck, got.Status, about)
		assert.Subset(t, effects, standing, about)
		undoRefused := slices.ContainsFunc(state.Refuses, func(action string) bool { return action[0] == '-' })
		assert.True(t, undoRefused && got.Error != "" || got.Step == "bank" && strings.Contains(got.Error, saga.ErrDeadline.Error()), about)
	}

	used := testdb.Column[string](t, db, `SELECT message_id FROM {saga_history} WHERE message_id LIKE $1 || ' %' AND event <> 'unused'`, key)
	hooked := testdb.Column[string](t, db, `SELECT id FROM {unused} WHERE id LIKE $1 || ' %'`, key)
	kept := testdb.Column[string](t, db, `SELECT g.id FROM {saga_signals} g JOIN {sagas} s ON s.id = g.saga_id
		WHERE g.id LIKE $1 || ' %' AND g.state = 'kept' AND s.status = 'stuck'`, key)
	assert.ElementsMatch(t, accepted, slices.Concat(used, hooked, kept), "each signal is used, handed to the hook or kept for an operator, once: %s", about)
	for _, heard := range state.Heard {
		assert.Subset(t, used, heard, about)
		assert.Len(t, slices.Compact(slices.Sorted(slices.Values(heard))), len(heard), about)
	}
	if got.Status != saga.StatusStuck {
		assert.Zero(t, db.Int(t, `SELECT count(*) FROM {saga_children} c JOIN {sagas} s ON s.id = c.child_id WHERE root_id = $1 AND status <> $2`, got.ID, string(got.Status)), about)
	}
	return got
}
