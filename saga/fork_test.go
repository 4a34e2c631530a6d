package saga_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

// trip is a state whose branches have a field each.
type trip struct {
	Flight, Hotel, Note string
	Total               int
	Refs                map[string]string
}

type tripStep = saga.Step[trip]

func tripCall(fn func(*trip) error) saga.Action[trip] {
	return saga.Call(func(_ context.Context, _ string, s *trip) error { return fn(s) })
}

func TestParallelStepsRunAtOnceAndMergeTheirChanges(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, tt := range []struct {
			name      string
			both      func(*trip)
			payFails  bool
			want      trip
			wantError string
		}{
			{name: "fields and keys", want: trip{Flight: "F", Hotel: "H", Note: "paid", Refs: map[string]string{"F": "ok", "H": "ok"}}},
			{name: "an undo sees what later steps did", payFails: true, wantError: "card declined",
				want: trip{Flight: "F undone, paid", Hotel: "H undone, paid", Note: "paid", Refs: map[string]string{"F": "ok", "H": "ok"}}},
			{name: "one field changed twice undoes both", both: func(s *trip) { s.Total += 5 }, wantError: "branch hotel: it and another branch both changed state.Total",
				want: trip{Flight: "F undone, ", Hotel: "H undone, ", Total: 5, Refs: map[string]string{"F": "ok", "H": "ok"}}},
		} {
			t.Run(tt.name, func(t *testing.T) {
				r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
				var together sync.WaitGroup
				together.Add(2)
				book := func(name, ref string, field func(*trip) *string) tripStep {
					return tripStep{Name: name, Do: tripCall(func(s *trip) error {
						together.Done()
						together.Wait()
						if *field(s), s.Refs = ref, map[string]string{ref: "ok"}; tt.both != nil {
							tt.both(s)
						}
						return nil
					}), Undo: tripCall(func(s *trip) error {
						*field(s) += " undone, " + s.Note
						return nil
					})}
				}
				s, err := saga.New(r.worker, "trip", []tripStep{
					{Name: "book", Do: saga.Parallel(
						book("flight", "F", func(s *trip) *string { return &s.Flight }),
						book("hotel", "H", func(s *trip) *string { return &s.Hotel }),
						tripStep{Name: "car", When: func(trip) bool { return false }, Do: tripCall(nil), Undo: tripCall(nil)})},
					{Name: "note", Do: tripCall(func(s *trip) error { s.Note = "paid"; return nil })},
					{Name: "pay", When: func(trip) bool { return tt.payFails }, Do: tripCall(func(*trip) error { return onceward.Permanent(errStepDeclined) })},
				}, saga.Config{})
				require.NoError(t, err)
				r.run()
				got, err := s.Do(stepContext(t), tt.name, trip{})
				assert.Equal(t, tt.want, got)
				if tt.wantError == "" {
					require.NoError(t, err)
				} else {
					require.ErrorContains(t, err, tt.wantError)
				}
			})
		}
	})
}

func TestAFailedBranchUndoesEachThatMayHaveTakenEffect(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		fail := newStepGate()
		r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{
			"unsure": stepFails(1, onceward.RetryAfter(time.Hour, errStepFlaky)),
			"refused": func(ctx context.Context, try int, s *stepState) error {
				_ = fail.hold(ctx, try, s)
				return stepRefuses(ctx, try, s)
			},
		})
		s := r.define("order", r.step("a"), saga.Step[stepState]{Name: "all", Do: saga.Parallel(r.step("done"), r.step("unsure"), r.step("refused"), r.approve())})
		r.run()
		id := stepStart(t, s, "k")
		testdb.Receive(t, fail.reached)
		db.AwaitInt(t, 3, `SELECT count(*) FROM {sagas} WHERE kind = 'order/branch' AND (status IN ('done', 'waiting') OR error <> '')`)
		close(fail.open)
		_, err := s.Wait(stepContext(t), "k")
		require.ErrorIs(t, err, errStepDeclined)
		require.ErrorContains(t, err, "step all: branch refused: card declined")
		calls := r.script.called()
		assert.ElementsMatch(t, strings.Fields("a done unsure refused -done -unsure -a"), calls)
		assert.Equal(t, "-a", calls[len(calls)-1])
		assert.Equal(t, []string{id + "/done/undo"}, r.script.keys["-done"])
	})
}

func TestABranchAwaitsItsSagasSignal(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.define("order", saga.Step[stepState]{Name: "all", Do: saga.Parallel(r.approve())})
		stepStart(t, s, "early")
		r.say(s, "early", "yes")
		id := stepStart(t, s, "late")
		r.run()
		r.reaches("order/branch", id+"/approve", saga.StatusWaiting, "approve")
		r.say(s, "late", "yes")
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "early"))
		assert.Equal(t, []string{"yes"}, stepDone(t, s, "late"))
	})
}

// childStep starts a child for each key, with the parent's input before it, and adds their trails to the parent's.
func childStep(kind *stepSaga, keys ...string) saga.Step[stepState] {
	return saga.Step[stepState]{Name: "children", Do: saga.Children(kind, func(s stepState) map[string]stepState {
		all := map[string]stepState{}
		for _, key := range keys {
			all[s.Input+key] = stepState{Input: s.Input + key}
		}
		return all
	}, func(s *stepState, key string, child stepState) {
		s.Trail = append(s.Trail, key+":"+strings.Join(child.Trail, "+"))
	})}
}

func TestAParentAndItsChildrenEndAlike(t *testing.T) {
	t.Parallel()
	// The parent k is a, its children k1 and k2, and b. A child is x, an approval, y and another approval.
	tests := []struct {
		name, events string
		refuses      string
		final        bool // y is a point of no return

		trail, k1, k2 string
		cause         error
	}{
		{name: "it goes on with their results", events: "1yes 2yes 1ok 2ok", trail: "a k1:x+yes+y+ok k2:x+yes+y+ok b", k1: "done", k2: "done"},
		{name: "its failure undoes those that finished", events: "1yes 2yes 1ok 2ok", refuses: "b", trail: "a k1:x+yes+y+ok k2:x+yes+y+ok -a", k1: "undone", k2: "undone", cause: errStepDeclined},
		{name: "a child's failure undoes it, and one that finished", events: "1yes 1ok 2no", trail: "a -a", k1: "undone", k2: "undone", cause: errStepDeclined},
		{name: "and one that waits", events: "2no", trail: "a -a", k1: "undone", k2: "undone", cause: errStepDeclined},
		{name: "a cancel reaches them all", events: "1yes 1ok CANCEL", trail: "a -a", k1: "undone", k2: "undone", cause: saga.ErrCancelled},
		{name: "a stuck child makes it stuck", events: "2no", refuses: "-x", trail: "a", k1: "stuck", k2: "stuck", cause: saga.ErrStuck},
		{name: "and resuming it resumes them", events: "2no FIX RESUME", refuses: "-x", trail: "a -a", k1: "undone", k2: "undone", cause: errStepDeclined},
		{name: "children past their point of no return outlast a cancel", final: true, events: "1yes 2yes CANCEL 1ok 2ok", trail: "a k1:x+yes+y+ok k2:x+yes+y+ok b", k1: "done", k2: "done"},
		{name: "even if only one is", final: true, events: "1yes CANCEL 2yes 1ok 2ok", trail: "a k1:x+yes+y+ok k2:x+yes+y+ok b", k1: "done", k2: "done"},
		{name: "and the parent is then past its own", final: true, events: "1yes 2yes 1ok 2ok", refuses: "b", trail: "a k1:x+yes+y+ok k2:x+yes+y+ok", k1: "done", k2: "done", cause: saga.ErrStuck},
		{name: "one that cannot follow the others back needs an operator", final: true, events: "1yes 1ok 2no", trail: "a", k1: "done", k2: "undone", cause: saga.ErrStuck},
		{name: "who has the rest undone", final: true, events: "1yes 1ok 2no RESUME", trail: "a -a", k1: "done", k2: "undone", cause: errStepDeclined},
	}
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		for _, tt := range tests {
			t.Run(tt.name, func(t *testing.T) {
				db.Exec(t, `DELETE FROM {sagas}`)
				fixed := make(chan struct{})
				r := newFlowRig(t, db, saga.WorkerConfig{}, map[string]stepFault{tt.refuses: func(ctx context.Context, try int, s *stepState) error {
					select {
					case <-fixed:
						return nil
					default:
						return stepRefuses(ctx, try, s)
					}
				}})
				y, again := r.step("y"), r.approve()
				y.PointOfNoReturn, again.Name = tt.final, "again"
				child := r.define("child", r.step("x"), r.approve(), y, again)
				s := r.define("order", r.step("a"), childStep(child, "1", "2"), r.step("b"))
				r.run()
				id := stepStart(t, s, "k")
				for event := range strings.FieldsSeq(tt.events) {
					r.idle()
					switch event {
					case "FIX":
						close(fixed)
					case "CANCEL":
						require.NoError(t, r.instances.Cancel(t.Context(), id))
					case "RESUME":
						require.NoError(t, r.instances.Resume(t.Context(), id))
					default:
						r.say(child, "k"+event[:1], event[1:])
					}
				}
				assert.Equal(t, strings.Fields(tt.trail), stepFailed(t, s, "k", tt.cause))
				r.idle()
				for key, want := range map[string]string{"k1": tt.k1, "k2": tt.k2} {
					got, state, err := child.Get(t.Context(), key)
					require.NoError(t, err)
					assert.Equal(t, []string{want, id}, []string{string(got.Status), got.ParentID}, key)
					assert.Equal(t, want == "undone", slices.Contains(state.Trail, "-x"), key)
				}
			})
		}
	})
}

func TestChildrenStartTogetherOrNotAtAll(t *testing.T) {
	t.Parallel()
	testdb.EachSetting(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child := r.define("child", r.step("x"))
		many := make([]string, 1001)
		for i := range many {
			many[i] = strconv.Itoa(i)
		}
		tests := []struct {
			keys []string
			want string
			saga *stepSaga
		}{
			{keys: nil},
			{keys: []string{"free", "taken"}, want: `child "ktaken" of the kind child: ` + saga.ErrConflict.Error()},
			{keys: []string{"free", strings.Repeat("long", 100)}, want: "over the limit of 255"},
			{keys: many, want: "the limit is 1000"},
		}
		for i, tt := range tests {
			tests[i].saga = r.define(fmt.Sprint("parent", i), r.step("a"), childStep(child, tt.keys...))
		}
		r.run()
		stepStart(t, child, "ktaken")
		for _, tt := range tests {
			state, err := tt.saga.Do(stepContext(t), "k", stepState{Input: "k"})
			if tt.want == "" {
				require.NoError(t, err)
				continue
			}
			require.ErrorContains(t, err, tt.want)
			assert.Equal(t, []string{"a", "-a"}, state.Trail)
		}
		assert.Equal(t, []string{"ktaken"}, testdb.Column[string](t, db, `SELECT key FROM {sagas} WHERE kind = 'child'`))
	})
}

func TestASagaHasOnlySoManyDescendants(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		s := r.define("order", childStep(r.define("child", r.step("x")), "1", "2"))
		db.Exec(t, `WITH RECURSIVE c (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 9999)
			INSERT INTO {saga_children} SELECT $1, '', '', CAST(n AS text) FROM c`, stepStart(t, s, "k"))
		r.run()
		_, err := s.Wait(stepContext(t), "k")
		require.ErrorContains(t, err, "10001 descendants, and the limit is 10000")
		assert.Empty(t, r.script.called())
	})
}

func TestDescendantsAreKeptForAsLongAsTheirRoot(t *testing.T) {
	t.Parallel()
	testdb.Each(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{}, nil)
		child := r.define("child", saga.Step[stepState]{Name: "all", Do: saga.Parallel(childStep(r.define("grandchild", r.step("x")), "g"))})
		s := r.define("order", childStep(child, "c"), saga.Step[stepState]{Name: "approve", Do: saga.Await(approval, 0, decide)})
		r.run()
		prunedAfterAYear := func() int {
			r.advance(365 * 24 * time.Hour)
			_, err := saga.Prune(t.Context(), db.Store)
			require.NoError(t, err)
			return db.Int(t, `SELECT count(*) FROM {sagas}`)
		}
		stepStart(t, s, "k")
		r.reaches("order", "k", saga.StatusWaiting, "approve")
		assert.Equal(t, 4, prunedAfterAYear())
		r.say(s, "k", "no")
		stepFailed(t, s, "k", errStepDeclined)
		assert.Equal(t, []string{"x", "-x"}, r.script.called())
		prunedAfterAYear()
		db.AwaitInt(t, 0, `SELECT (SELECT count(*) FROM {sagas}) + (SELECT count(*) FROM {saga_children}) + (SELECT count(*) FROM {saga_signals})`)
	})
}

func TestAThousandParentsFinishOnFourSlots(t *testing.T) {
	t.Parallel()
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		r := newFlowRig(t, db, saga.WorkerConfig{Concurrency: 4}, nil)
		s := r.define("order", childStep(r.define("child", r.step("x")), "a", "b"))
		parents := 1000
		if !db.Postgres() {
			parents = 100 // the slots are the same, and SQLite is slow under the race detector
		}
		require.NoError(t, db.Store.InTx(t.Context(), func(ctx context.Context, tx testdb.Tx) (err error) {
			for i := 0; i < parents && err == nil; i++ {
				_, err = s.StartTx(ctx, tx, strconv.Itoa(i), stepState{Input: strconv.Itoa(i)})
			}
			return err
		}))
		r.run()
		for done := 100; done <= 3*parents; done += 100 { // a slow machine gets its patience for each
			db.AwaitInt(t, 1, `SELECT count(*) FROM (SELECT 1 FROM {sagas} WHERE status = 'done' LIMIT 1 OFFSET $1) d`, done-1)
		}
		assert.Len(t, r.script.called(), 2*parents)
	}, testdb.Pgx, testdb.SQLite)
}
