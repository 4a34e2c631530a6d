package saga_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestRacingSignalsDeadlinesCancelsAndFailuresBreakNoRule(t *testing.T) {
	t.Parallel()
	const bookings, events = 24, 14
	refusals := []string{"", "", "", "", "", "", "flight", "hotel", "pack", "label", "pay", "pay -flight", "label -pack"}
	repeatable := testdb.Backend{Name: "sql at repeatable read", Driver: "sql", Isolation: "repeatable read"}
	testdb.On(t, func(t *testing.T, db *testdb.DB) {
		p, r := newProvider(t, db), newFlowRig(t, db, saga.WorkerConfig{}, nil)
		one, parent, child := defineBooking(t, db.Store, p)
		other, _, _ := defineBooking(t, db.Store, p)
		testdb.Start(t, one.Run)
		testdb.Start(t, other.Run)

		accepted := make([][]string, bookings)
		var callers sync.WaitGroup
		for i := range bookings {
			callers.Go(func() {
				random, key := rand.New(rand.NewPCG(uint64(len(db.Backend.Name)), uint64(i))), fmt.Sprint("k", i)
				id, err := parent.Start(t.Context(), key, booking{Key: key, Refuses: strings.Fields(refusals[i%len(refusals)])})
				if err != nil {
					t.Error(err)
					return
				}
				for n := range events {
					if random.IntN(50) == 0 {
						err = r.instances.Cancel(t.Context(), id)
						assert.True(t, err == nil || errors.Is(err, saga.ErrWrongStatus), err)
					}
					if i == 0 && n%5 == 4 {
						db.Core().Advance(flowWait * 2 / 3)
					}
					// Few ids, so that many are repeats. Each has one value.
					which, nth := random.IntN(5), random.IntN(3)
					if n < 2 {
						which = 0
					}
					a := answer{ID: fmt.Sprint(key, " ", which, nth), Word: []string{"yes", "maybe", "yes"}[nth]}
					if nth == 2 && (i+which)%7 == 0 {
						a.Word = "no"
					}
					to, sig, toKey := parent, bookingSignals[which%3], key
					if which >= 3 {
						to, sig, toKey = child, carrierSignal, key+parcels[which-3]
					}
					if i%2 == 0 {
						err = to.Signal(t.Context(), toKey, sig.With(a.ID, a))
					} else {
						err = saga.SignalHandler(to, sig, func(answer) string { return toKey })(t.Context(),
							onceward.Message{ID: a.ID, Payload: fmt.Appendf(nil, `{"ID":%q,"Word":%q}`, a.ID, a.Word)})
					}
					assert.True(t, err == nil || errors.Is(err, saga.ErrEnded) || which >= 3 && errors.Is(err, onceward.ErrNotFound), err)
					if err == nil && !slices.Contains(accepted[i], a.ID) {
						accepted[i] = append(accepted[i], a.ID)
					}
					// Its own progress paces each caller, so that signals meet every step.
					for range random.IntN(12) {
						_, _, err = parent.Get(t.Context(), key)
						assert.NoError(t, err)
					}
				}
			})
		}
		callers.Wait()

		// One deadline at most for each wait, and one round for each sleep.
		for range 6 {
			r.idle()
			db.Core().Advance(flowWait)
		}
		r.idle()
		ends := map[saga.Status]int{}
		for i := range bookings {
			ends[checkBooking(t, db, p, parent, fmt.Sprint("k", i), accepted[i]).Status]++
		}
		t.Log(ends)
		require.NotZero(t, ends[saga.StatusUndone])
	}, testdb.Pgx, repeatable, testdb.SQLite)
}
