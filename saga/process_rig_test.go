package saga_test

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/dedup"
	"github.com/onceward/onceward/ids"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/internal/work/loop"
	"github.com/onceward/onceward/saga"
	"github.com/onceward/onceward/store"
)

// tab is the state of the process under test.
type tab struct {
	Notes []string
	Rate  float64 // NaN makes the state unfit for JSON
}

type (
	tabTurn   = saga.Turn[tab]
	tabConfig = saga.ProcessConfig[tab]
	tabScript = func(context.Context, *tabTurn) error
	tabEntry  struct{ Key, Note string }
)

var (
	errTab   = errors.New("the till is jammed")
	tabQuiet = slog.New(slog.DiscardHandler)
)

// tabLease outlasts a stall, after which a second claim could reorder time-outs, and
// still ends within a test's patience.
const tabLease = testdb.Patience / 2

// tabRig is a process with the topics "open", which starts it, and "add", and the
// time-out "bell". Each adds its note to the state, and runs that note's script.
type tabRig struct {
	*saga.Process[tab]
	t       *testing.T
	db      *testdb.DB
	kind    string
	worker  *saga.Worker[testdb.Tx]
	scripts sync.Map
}

// newTabRig defines a kind of its own, so that rigs can share a database.
func newTabRig(t *testing.T, db *testdb.DB, cfg tabConfig) *tabRig {
	t.Helper()
	return defineTabRig(t, db, "tab-"+strings.ToLower(ids.NewULID().String()), cfg)
}

// defineTabRig gives the worker a poll so slow that only a wake-up moves it.
func defineTabRig(t *testing.T, db *testdb.DB, kind string, cfg tabConfig) *tabRig {
	t.Helper()
	r := &tabRig{t: t, db: db, kind: kind}
	if cfg.Backoff.Initial == 0 {
		cfg.Backoff = onceward.Backoff{Initial: time.Millisecond, Max: time.Millisecond}
	}
	note := func(ctx context.Context, turn *tabTurn, note string) error {
		turn.State.Notes = append(turn.State.Notes, note)
		if script, ok := r.scripts.Load(note); ok {
			return script.(tabScript)(ctx, turn)
		}
		return nil
	}
	key := func(e *tabEntry) string { return e.Key }
	handle := func(ctx context.Context, turn *tabTurn, e *tabEntry) error { return note(ctx, turn, e.Note) }
	var err error
	r.worker, err = saga.NewWorker(db.Store, saga.WorkerConfig{PollInterval: time.Hour, LeaseTime: tabLease})
	require.NoError(t, err)
	r.Process, err = saga.NewProcess(r.worker, kind, []saga.Route[tab]{
		saga.StartOn("open", key, handle), saga.On("add", key, handle), saga.OnTimeout("bell", note),
	}, cfg)
	require.NoError(t, err)
	return r
}

// observedTabs reopens db with an observer, and with limits that are easy to pass.
func observedTabs(t *testing.T, db *testdb.DB) (*testdb.DB, *testdb.Recorder) {
	t.Helper()
	seen := &testdb.Recorder{}
	return db.Reopen(t, store.Config{Logger: tabQuiet, Observer: seen, Limits: onceward.Limits{PayloadBytes: 1000}}), seen
}

// tabMessage returns a message whose id is its note.
func tabMessage(topic, key, note string) onceward.Message {
	payload, _ := json.Marshal(tabEntry{key, note})
	return onceward.Message{ID: note, Topic: topic, Payload: payload}
}

func (r *tabRig) script(note string, s tabScript) { r.scripts.Store(note, s) }

// on is script for one that cannot fail.
func (r *tabRig) on(note string, do func(*tabTurn)) {
	r.script(note, func(_ context.Context, turn *tabTurn) error { do(turn); return nil })
}

// hold has a note's handler wait inside its transaction until release is called.
func (r *tabRig) hold(note string, then func(*tabTurn)) (entered <-chan struct{}, release func()) {
	in, out := make(chan struct{}, 1), make(chan struct{})
	r.script(note, func(ctx context.Context, turn *tabTurn) error {
		loop.Signal(in)
		select {
		case <-out:
			then(turn)
		case <-ctx.Done():
		}
		return ctx.Err()
	})
	return in, func() { close(out) }
}

// deliver hands m over until it is settled, as a transport does.
func (r *tabRig) deliver(m onceward.Message) error {
	ctx, cancel := context.WithTimeout(r.t.Context(), testdb.Patience)
	defer cancel()
	for {
		err := r.Handle(ctx, m)
		if retry, ok := errors.AsType[*onceward.RetryError](err); !ok || !loop.Sleep(ctx, retry.Delay) {
			return err
		}
	}
}

func (r *tabRig) post(topic, key, note string) {
	r.t.Helper()
	require.NoError(r.t, r.deliver(tabMessage(topic, key, note)))
}

func (r *tabRig) postAside(topic, key, note string) <-chan error {
	done := make(chan error, 1)
	go func() { done <- r.deliver(tabMessage(topic, key, note)) }()
	return done
}

func (r *tabRig) send(turn *tabTurn, topic string) {
	turn.Send(onceward.Message{Topic: topic, Key: r.kind})
}

// sent returns the topics that send has put in the outbox, in order.
func (r *tabRig) sent() string {
	r.t.Helper()
	return strings.Join(testdb.Column[string](r.t, r.db, `SELECT topic FROM {outbox} WHERE key = $1 ORDER BY seq`, r.kind), " ")
}

func (r *tabRig) get(key string) (saga.Instance, []string) {
	r.t.Helper()
	instance, state, err := r.Get(r.t.Context(), key)
	require.NoError(r.t, err)
	return instance, state.Notes
}

func (r *tabRig) notes(key string) string {
	r.t.Helper()
	_, notes := r.get(key)
	return strings.Join(notes, " ")
}

func (r *tabRig) count(table string) int {
	r.t.Helper()
	return r.db.Int(r.t, `SELECT count(*) FROM {`+table+`} WHERE kind = $1`, r.kind)
}

func (r *tabRig) awaitTimeouts(left int) {
	r.t.Helper()
	r.db.AwaitInt(r.t, left, `SELECT count(*) FROM {saga_timeouts} WHERE kind = $1`, r.kind)
}

// history returns an instance's events, each as "kind step".
func (r *tabRig) history(id string) (lines []string) {
	r.t.Helper()
	events, _, err := saga.NewInstances(r.db.Store).History(r.t.Context(), id, onceward.Page{})
	require.NoError(r.t, err)
	for _, e := range events {
		lines = append(lines, strings.TrimSpace(string(e.Kind)+" "+e.Step))
	}
	return lines
}

func (r *tabRig) parked() []onceward.DeadLetter {
	r.t.Helper()
	letters, _, err := dedup.NewDeadLetters(r.db.Store).List(r.t.Context(), "saga:"+r.kind, onceward.Page{})
	require.NoError(r.t, err)
	return letters
}

// soleParked requires one dead letter, with this cause.
func (r *tabRig) soleParked(cause string) onceward.DeadLetter {
	r.t.Helper()
	letters := r.parked()
	require.Len(r.t, letters, 1)
	require.Contains(r.t, letters[0].Error, cause)
	return letters[0]
}

// replay has the running worker apply a dead letter, and waits until it has.
func (r *tabRig) replay(id string) {
	r.t.Helper()
	require.NoError(r.t, dedup.NewDeadLetters(r.db.Store).Replay(r.t.Context(), "saga:"+r.kind, id))
	r.db.AwaitInt(r.t, 0, `SELECT count(*) FROM {dedup_parked} WHERE consumer_group = $1`, "saga:"+r.kind)
}
