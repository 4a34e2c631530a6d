package main

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/internal/testkit/payouts"
	"github.com/onceward/onceward/internal/testkit/testdb"
	"github.com/onceward/onceward/saga"
)

func TestAWaitingSagaIsShownSignalledAndResumed(t *testing.T) {
	t.Parallel()
	each(t, func(t *testing.T, db *testdb.DB, o operator) {
		s := payouts.Open(t, db)
		id := s.Start(payouts.Payout{Key: "p", CoolOff: time.Hour, Legs: 2, Closed: true})
		shown := decode[sagaDetail](o, "saga", "show", "p")
		assert.Equal(t, []any{id, "signal", "approval", []string{"review"}}, []any{shown.ID, shown.WaitsFor, shown.Awaited, shown.Skipped})
		assert.WithinDuration(t, shown.UpdatedAt.Add(payouts.Deadline), shown.WaitsUntil, time.Hour)
		for _, args := range []string{"saga list", "saga show p", "trace start-p"} {
			assert.Contains(t, o.run(strings.Fields(args)...), "the signal approval, until "+cell(shown.WaitsUntil), args)
		}
		db.Core().Advance(time.Hour)
		assert.NotRegexp(t, `onceward|worker`, o.run("status", "--check"), "a wait needs nobody")

		db.Core().Advance(payouts.Deadline)
		s.Reaches(id, saga.StatusStuck, "approve")
		assert.Contains(t, o.run("saga", "show", "p"), "It keeps a signal that is sent now until it is resumed")
		for range 2 {
			assert.Contains(t, o.run("saga", "signal", "p", "approval", `{"OK":true}`, "--id", unruly), "keeps the signal until the saga is resumed")
		}
		s.Reaches(id, saga.StatusStuck, "approve")
		assert.Len(t, decode[sagaDetail](o, "saga", "show", "p").Signals, 1)
		assert.Equal(t, []string{id}, decode[map[string][]string](o, "saga", "resume", "p")["resumed"])

		s.Reaches(id, saga.StatusWaiting, "check")
		text := o.run("saga", "show", "p")
		assert.Regexp(t, `(?s)Waits for +its branches\n.* used\n.*branch cool-off +waiting +\w+ +waits for its sleep to end, until .*branch audit +skipped`, text)
		assert.Regexp(t, `^[ -~\n顧客µ]+$`, text+o.run("trace", "p"))
		assert.Regexp(t, `Parent +`+id, o.run("saga", "show", id+"/fraud"))

		db.Core().Advance(time.Hour)
		s.Reaches(id, saga.StatusStuck, "pay")
		assert.Regexp(t, `DETAIL\npay +leg p-leg-002 +stuck +\w+ +the account is closed\n`, o.run("saga", "show", "p"))
		remedies := regexp.MustCompile(`(?m)^  onceward (.*)`).FindAllStringSubmatch(o.run("trace", "p-leg-002"), -1)
		require.Len(t, remedies, 1, "the parent's resume reaches the child")
		s.Fixed.Store(true)
		o.run(strings.Fields(remedies[0][1])...)
		s.Reaches(id, saga.StatusDone, "")
		assert.Empty(t, decode[sagaDetail](o, "saga", "show", "p").Error)
		_, stderr := o.exits(exitRefused, "saga", "signal", "p", "approval", "{}")
		assert.Contains(t, stderr, "has ended")
	})
}

func TestAWrongSignalOrAnAmbiguousKeyChangesNothing(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	s, o := payouts.Open(t, db), at(t, db)
	payout, escrow := s.Start(payouts.Payout{Key: "k"}), s.Pay("k", "m", "c")
	s.Stop()
	o.run("saga", "signal", payout, "approval", "{}", "--id", "one")
	candidates := `(?s)several sagas.*` + escrow + ` +escrow +waiting.*` + payout + ` +payout +waiting`
	for _, tc := range []struct {
		args string
		code int
		says string
	}{
		{"show k", exitUsage, candidates},
		{"cancel k", exitUsage, candidates},
		{"signal k approval {}", exitUsage, candidates},
		{"signal nothing approval {}", exitNotFound, "onceward trace"},
		{"signal " + payout + " aproval {}", exitUsage, `signals are \["approval"\]`},
		{"signal " + payout + " approval yes", exitUsage, "not JSON"},
		{"signal " + payout + " approval {} --id=", exitUsage, "must not be empty"},
		{"signal " + payout + " approval null --id one", exitRefused, "another value"},
		{"signal " + escrow + " approval {}", exitUsage, "no step awaits"},
	} {
		_, stderr := o.exits(tc.code, strings.Fields("saga "+tc.args)...)
		assert.Regexp(t, tc.says, stderr, tc.args)
	}
	assert.Equal(t, 1, db.Int(t, `SELECT count(*) FROM {saga_signals}`))
	assert.Zero(t, db.Int(t, `SELECT count(*) FROM {sagas} WHERE cancelled`))
}

func TestACancelSaysWhatItUndoes(t *testing.T) {
	t.Parallel()
	db := testdb.New(t, testdb.SQLite)
	s, o := payouts.Open(t, db), at(t, db)
	s.Start(payouts.Payout{Key: "steps"})
	s.Pay("bare", "m1", "c")
	db.Exec(t, `UPDATE {sagas} SET flow = $2 WHERE id = $1`, s.Pay("hooked", "m2", "c"), `{"cancel_hook":true}`)
	for key, want := range map[string]string{
		"steps":  `^Cancelled 1 saga\.\n$`,
		"hooked": `has ended\. Its cancel hook will run\.\n$`,
		"bare":   `has ended\. Nothing is undone, because it had no cancel hook at its last turn`,
	} {
		assert.Regexp(t, want, o.run("saga", "cancel", key), key)
	}
	id := s.Pay("json", "m3", "c")
	assert.JSONEq(t, `{"cancelled":["`+id+`"], "skipped":[], "processes":[{"id":"`+id+`", "cancel_hook":false}]}`, o.run("saga", "cancel", "json", "--json"))
}
